package logsync_test

import (
	"fmt"
	"strings"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/logsync"
)

func ExampleLines() {
	body := "gw-1,7,1,1700000000001,3,name,org.example.a\r\nnonsense\r\ngw-1,7,2,1700000000002,1003\r\n"
	for event, err := range logsync.Lines(strings.NewReader(body), logsync.ParseEvent) {
		if err != nil {
			fmt.Println(err)
			continue
		}
		fmt.Printf("%d %s %q %s\n", event.Seq, event.Action, event.Target, event.Outcome)
	}
	// Output:
	// 1 bundle.started "org.example.a" success
	// line 2: bad line: want tid,logid,seq,time in ms,type and then pairs of key,value
	// 2 framework.error "" error
}

func ExampleAppendEvent() {
	event := events.Event{
		Host: "web-1", LogID: 9, Seq: 4, Time: 1700000000001234567, Type: events.TypeJournal,
		Actor: "alice", Action: "login",
		Fields: []events.Field{{Name: "BLOB", Value: "\xff\x00"}, {Name: "TAG", Value: "a,b"}, {Name: "TAG"}},
	}
	fmt.Println(string(logsync.AppendEvent(nil, &event)))
	// Output:
	// web-1,9,4,1700000000001,10000,BLOB;base64,/wA=,TAG,a$kb,TAG#2,$e,auditline.action,login,auditline.actor,alice
}

func ExampleParseDescriptor() {
	theirs, err := logsync.ParseDescriptor("gw-1,7,1-2$k5")
	if err != nil {
		panic(err)
	}
	ours := events.RangeSet{{First: 1, Last: 6}}
	fmt.Println(logsync.Descriptor{Log: theirs.Log, Seqs: ours.Subtract(theirs.Seqs)})
	// Output: gw-1,7,3-4$k6
}

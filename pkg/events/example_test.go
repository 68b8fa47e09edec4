package events_test

import (
	"fmt"
	"log"

	"github.com/auditline/auditline/pkg/events"
)

func ExampleNewBatch() {
	origin := events.Log{Host: "web-1", ID: 7}
	batch, err := events.NewBatch(origin, []events.Event{
		{Host: "web-1", LogID: 7, Seq: 1, Actor: "ops", Action: "stop", Target: "nginx.service"},
		{Host: "web-1", LogID: 7, Seq: 2, Actor: "guest", Action: "sudo", Target: "/bin/sh", Outcome: events.Denied},
	})
	if err != nil {
		log.Fatal(err)
	}
	err = batch.Each(func(event *events.Event, encoded string) error {
		fmt.Println(event.Seq, event.Actor, event.Action, event.Outcome, len(encoded), "bytes")
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}
	// Output:
	// 1 ops stop success 41 bytes
	// 2 guest sudo denied 37 bytes
}

func ExampleRangeSet_Subtract() {
	theirs, _ := events.ParseRangeSet("1-10")
	ours, _ := events.ParseRangeSet("1-3,5")
	fmt.Println(theirs.Subtract(ours))
	// Output: 4,6-10
}

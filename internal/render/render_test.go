package render

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

func TestBothForms(t *testing.T) {
	e := &events.Event{
		Host: "web1", LogID: 7, Seq: 3, Time: 1700000000123456789, Type: 10000, Actor: "root login", Action: "login", Outcome: events.Denied,
		Fields: []events.Field{{Name: "A", Value: "1"}, {Name: "A", Value: "\xff"}, {Name: "MESSAGE", Value: "é\x1b[2J\n"}, {Name: "_UID", Value: "5"}},
	}
	record := &chain.Record{ID: 2, Timestamp: 9, Hash: codec.Hash{0xab}}
	if got, want := string(AppendText(nil, e, record)), `2023-11-14T22:13:20.123456Z web1 id=2 "root login" login - denied uid=5 | é\x1b[2J\n`+"\n"; got != want {
		t.Errorf("got  %swant %s", got, want)
	}
	zeros := strings.Repeat("0", 62)
	want := `{"time":"2023-11-14T22:13:20.123456789Z","host":"web1","log_id":7,"seq":3,"type":10000,"actor":"root login","action":"login",` +
		`"target":"","outcome":"denied","id":2,"timestamp":9,"hash":"ab` + zeros + `","prev_hash":"00` + zeros + `",` +
		`"fields":{"A":["1",[255]],"MESSAGE":"é\u001b[2J\n","_UID":"5"}}` + "\n"
	if got := string(AppendJSON(nil, e, record)); got != want {
		t.Errorf("got  %swant %s", got, want)
	}
}

func TestAnyBytesStayOneHarmlessLine(t *testing.T) {
	pieces := rapid.SampledFrom([]string{"a", " ", "\"", "\\", "\n", "\r", "\x00", "\x1b", "\x7f", "\u009b", "\u202e", "\u2028", "\xff", "\ufffd", "😀"})
	text := rapid.Map(rapid.SliceOfN(pieces, 0, 4), func(list []string) string { return strings.Join(list, "") })
	testenv.Check(t, func(t *rapid.T) {
		s := text.Draw(t, "text")
		e := &events.Event{Host: s, Actor: s, Action: s, Target: s}
		for _, name := range []string{s, "MESSAGE", "_EXE", "_UID", "_UID"} {
			e.Fields = append(e.Fields, events.Field{Name: name, Value: s})
		}
		events.SortFields(e.Fields)
		object := AppendJSON(nil, e, nil)
		quoted, _ := json.Marshal(s)
		for _, line := range [][]byte{AppendText(nil, e, nil), object, EscapeJSON(append(quoted, '\n'), 0)} {
			if body, ok := strings.CutSuffix(string(line), "\n"); !ok || !utf8.ValidString(body) || strings.ContainsFunc(body, escape.Unsafe) {
				t.Fatalf("unsafe line %q", line)
			}
		}
		var back struct{ Actor json.RawMessage }
		var asText string
		var asBytes []uint8
		if err := json.Unmarshal(object, &back); err != nil {
			t.Fatal(err)
		}
		if json.Unmarshal(back.Actor, &asText) != nil && json.Unmarshal(back.Actor, &asBytes) != nil || string(slices.Concat([]byte(asText), asBytes)) != s {
			t.Fatalf("%q came back as %s", s, back.Actor)
		}
	})
}

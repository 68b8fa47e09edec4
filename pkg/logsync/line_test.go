package logsync

import (
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

func TestEventLines(t *testing.T) {
	for line, want := range map[string]string{
		"gw$k2,8,1,9,1005":             "",
		"g,7,5,5,1003,msg,a$kb$nc$$$r": "",
		"g,7,3,3,3,name,$e":            "",
		"g,7,3,3,-3,a$b,$$e":           "",
		"g,7,3,3,3,z,1,a,é":            "g,7,3,3,3,a,é,z,1",
		"g,7,3,3,3,a,,b,":              "g,7,3,3,3,a,$e,b,$e",
		"g,7,3,3,3,a,1,":               "g,7,3,3,3,a,1",
		"g,,7,3,3,3,,a,1":              "g,7,3,3,3,a,1",
		"g,7,3,3,3,a,2,a,1":            "g,7,3,3,3,a,2,a#2,1",
		"g,7,3,3,3,a,\uffff":           "g,7,3,3,3,a;base64,77+/",
	} {
		if want == "" {
			want = line
		}
		event, err := ParseEvent(line)
		if got := string(AppendEvent(nil, &event)); err != nil || got != want {
			t.Errorf("%q came back as %q, %v; want %q", line, got, err, want)
		}
	}
}

func TestBadEventLines(t *testing.T) {
	for line, want := range map[string]string{
		"not an event":                   "want tid,logid",
		"$e,7,1,1,1":                     "tid has 0 bytes",
		"g,0,1,1,1":                      "logid is",
		"g,9007199254740992,1,1,1":       "1 to 9007199254740991",
		"g,7,0,1,1":                      "seq is",
		"g,7,9223372036854775808,1,1":    "seq is",
		"g,7,1,-1,1":                     "time in ms",
		"g,7,1,1700000000000000,1":       "time in ms",
		"g,7,1,1,2147483648":             "type is",
		"g,7,1,1,1,key":                  `"key" has no value`,
		"g,7,1,1,1,k,5$":                 "unknown escape",
		"g,7,1,1,1,k,a$eb":               "unknown escape",
		"g,7,1,1,1,k,a\nb":               "line end",
		"g" + strings.Repeat(",1", 9000): "limit of 4096",
	} {
		if _, err := ParseEvent(line); !errors.Is(err, ErrBadLine) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", line, err, want)
		}
	}
}

func TestSummaries(t *testing.T) {
	for properties, want := range map[string]summary{
		"1,location,file:a":         {"g", "bundle.installed", "file:a", events.Success},
		"2003,name,p,success,false": {"g", "deployment.complete", "p", events.Failure},
		"2003,name,p,success,true":  {"g", "deployment.complete", "p", events.Success},
		"77":                        {"g", "type.77", "", events.Success},
		"10001,auditline.actor,al,auditline.action,stop,auditline.outcome,denied": {"al", "stop", "", events.Denied},
	} {
		e, err := ParseEvent("g,1,1,1," + properties)
		if got := (summary{e.Actor, e.Action, e.Target, e.Outcome}); err != nil || got != want {
			t.Errorf("%s: got %v, %v", properties, got, err)
		}
	}
}

// Whatever an event holds, ACE can keep its line, and the line that ACE gives back is no conflict.
func TestAnyEventSurvivesACE(t *testing.T) {
	pieces := rapid.SampledFrom([]string{"", "a", "$", ",", "\n", "\r", "$e", "é", " "})
	text := rapid.Map(rapid.SliceOfN(pieces, 0, 3), func(p []string) string { return strings.Join(p, "") })
	value := rapid.OneOf(text, rapid.SampledFrom([]string{"\xff", "a\x00"}))
	name := rapid.OneOf(text, rapid.SampledFrom([]string{"name", "success", "a#2", "a;base64", keyActor}))
	testenv.Check(t, func(t *rapid.T) {
		e := events.Event{
			Host: "h" + text.Draw(t, "host"), LogID: 1, Seq: 1, Time: rapid.Int64Min(0).Draw(t, "time"), Type: rapid.Int32().Draw(t, "type"),
			Actor: value.Draw(t, "actor"), Action: value.Draw(t, "action"), Target: value.Draw(t, "target"),
			Outcome: events.Outcome(rapid.IntRange(0, 3).Draw(t, "outcome")),
		}
		for range rapid.IntRange(0, 5).Draw(t, "fields") {
			e.Fields = append(e.Fields, events.Field{Name: name.Draw(t, "name"), Value: value.Draw(t, "value")})
		}
		events.SortFields(e.Fields)
		line := string(AppendEvent(nil, &e))
		if !utf8.ValidString(line) || slices.Contains(strings.Split(line, ","), "") {
			t.Fatalf("ACE would misread %q", line)
		}
		reordered := unordered(line)
		slices.Reverse(reordered[fixedTokens:])
		back, err := ParseEvent(strings.Join(reordered, ","))
		if err != nil || !SameLine(&e, &back) {
			t.Fatalf("%q came back as %q, %v", line, AppendEvent(nil, &back), err)
		}
		back.Fields = append(back.Fields, events.Field{Name: "\U0010ffff"})
		if SameLine(&e, &back) {
			t.Fatal("an added property went unnoticed")
		}
	})
}

func collect(r io.Reader) (got []string) {
	for line, err := range Lines(r, func(line string) (string, error) { return line, nil }) {
		if err != nil {
			line = err.Error()
		}
		got = append(got, line)
	}
	return got
}

func TestLines(t *testing.T) {
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("a\r\né\r\n")
	if err != nil {
		t.Fatal(err)
	}
	for _, body := range []string{"a\né\n", "a\r\né", "a\ré\r", "\ufeffa\n\n \né\n\n", utf16} {
		if got := collect(iotest.OneByteReader(strings.NewReader(body))); !slices.Equal(got, []string{"a", "é"}) {
			t.Errorf("%q: got %q", body, got)
		}
	}
	got := collect(strings.NewReader("a\r\n" + strings.Repeat("x", MaxLineSize+1) + "\nb"))
	if want := []string{"a", "line 2: " + errLongLine.Error(), "b"}; !slices.Equal(got, want) {
		t.Errorf("long line: got %.80q", got)
	}
	got = collect(io.MultiReader(strings.NewReader("whole\ncut sho"), iotest.ErrReader(io.ErrUnexpectedEOF)))
	if !slices.Equal(got, []string{"whole", "unexpected EOF"}) {
		t.Errorf("cut body: got %q", got)
	}
}

func FuzzLines(f *testing.F) {
	f.Add("gw$k2,8,1,9,1005,a,$e,b,x$n\r\ngw-1,7,1-2$k5\ngw-1,7,\ngw,7,3")
	f.Fuzz(func(t *testing.T, body string) {
		for e, err := range Lines(strings.NewReader(body), ParseEvent) {
			if err != nil {
				continue
			}
			if err := e.Validate(); err != nil {
				t.Fatal(err)
			}
			if back, err := ParseEvent(string(AppendEvent(nil, &e))); err != nil || !SameLine(&e, &back) {
				t.Fatalf("%+v came back as %+v, %v", e, back, err)
			}
		}
		for d, err := range Lines(strings.NewReader(body), ParseDescriptor) {
			if back, again := ParseDescriptor(d.String()); err == nil && (again != nil || !reflect.DeepEqual(d, back)) {
				t.Fatalf("%v came back as %v, %v", d, back, again)
			}
		}
		for id, err := range Lines(strings.NewReader(body), ParseLowestID) {
			if back, again := ParseLowestID(id.String()); err == nil && (again != nil || id != back) {
				t.Fatalf("%v came back as %v, %v", id, back, again)
			}
		}
	})
}

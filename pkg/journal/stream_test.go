package journal

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

const (
	someCursor = "s=0123456789abcdef0123456789abcdef;i=2a;b=fedcba9876543210fedcba9876543210;m=10;t=60a24181e4000;x=ff"
	someExport = "__CURSOR=" + someCursor + "\nMESSAGE=é one\n\n__REALTIME_TIMESTAMP=5\nMESSAGE=two\n"
	someJSON   = `{"__CURSOR":"` + someCursor + `","MESSAGE":"é one"}` + "\n" + `{"__REALTIME_TIMESTAMP":5,"MESSAGE":"tw\u006f"}` + "\n"
)

func exportReader(text string) EntryReader { return NewExportReader(strings.NewReader(text)) }
func jsonReader(text string) EntryReader   { return NewJSONReader(strings.NewReader(text)) }

func TestStreamsAsPeopleSaveThem(t *testing.T) {
	for text, open := range map[string]func(string) EntryReader{someExport: exportReader, someJSON: jsonReader} {
		windows := strings.ReplaceAll(text, "\n", "\r\n")
		wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
		must(t, err)
		for _, variant := range []string{text, "\ufeff" + text, windows, wide, "\n\n" + text + "\n \n", strings.TrimSpace(text)} {
			entries, faults := readAll(t, open(variant))
			if len(faults) > 0 || messages(entries) != "é one two" || entries[0].Cursor.String() != someCursor || entries[1].Time() != 5000 {
				t.Errorf("%q: read %+v, faults %v", variant, entries, faults)
			}
		}
	}
}

func TestEachJSONModeOfJournalctl(t *testing.T) {
	b := numbered(0, 3)
	b.add(4, "TWICE=}", "TWICE=\x01", "LARGE="+strings.Repeat("x", 5000))
	path := writeFile(t, "built.journal", b.bytes)
	want := journalctl(t, "-ojson", "--file", path)
	for _, mode := range []string{"json-pretty", "json-seq", "json-sse"} {
		wantJSON(t, NewJSONReader(bytes.NewReader(journalctl(t, "-o", mode, "--file", path))), want)
	}
	if entries, _ := readAll(t, jsonReader(`{"MESSAGE":null}`)); len(entries) != 1 || !entries[0].Damaged {
		t.Errorf("a value that journalctl left out: %+v", entries)
	}
}

func TestBadLinesAreNamedAndPassed(t *testing.T) {
	good := map[bool]string{true: "MESSAGE=ok\n\n", false: `{"MESSAGE":"ok"}` + "\n\n"}
	for _, c := range []struct {
		export bool
		bad    string
		line   int
		cause  string
	}{
		{true, "A=1\nsome prose\nB=2\n", 4, "neither NAME=value"},
		{true, "A\nB=a long line\n", 3, "nor a length"},
		{true, "A\n\x02\x00\x00\x00\x00\x00\x00\x00xyz\n", 3, "does not end where"},
		{true, "A\n\x02\x00\x00\x00\x00\x00\x00\x00\n\n\n=\n", 7, "neither"},
		{true, "__CURSOR=s=1\n", 3, "32 hex digits"},
		{false, "prose", 3, "want an object"},
		{false, `{"A":"cut`, 3, "cut short"},
		{false, `{"A":[1,256]}`, 3, "a byte from 0 to 255"},
		{false, `{"A":{"B":1}}`, 3, "a string or an array"},
		{false, `{"A":"1"} x`, 3, "end of the line"},
		{false, "{\"A\":\"\xe9\"}", 3, "not UTF-8"},
		{false, `{"__REALTIME_TIMESTAMP":"soon"}`, 3, "not a number"},
		{false, "{\n\t\"A\" : \"1\",", 3, "cut short"},
	} {
		open := jsonReader
		if c.export {
			open = exportReader
		}
		entries, faults := readAll(t, open(good[c.export]+c.bad+"\n"+good[c.export]))
		if messages(entries) != "ok ok" || len(faults) != 1 ||
			!strings.HasPrefix(faults[0].Error(), fmt.Sprintf("line %d: ", c.line)) || !strings.Contains(faults[0].Error(), c.cause) {
			t.Errorf("%q: read %q, faults %v", c.bad, messages(entries), faults)
		}
	}
}

func TestFailureOfTheInputEndsAStream(t *testing.T) {
	failure := errors.New("disk")
	failing := func(text string) io.Reader { return io.MultiReader(strings.NewReader(text), iotest.ErrReader(failure)) }
	for _, r := range []EntryReader{NewExportReader(failing("A=12\n")), NewExportReader(failing("ABC\n")), NewJSONReader(failing("{\"A\""))} {
		if err := r.Next(new(Entry)); !errors.Is(err, failure) || errors.As(err, new(*LineError)) {
			t.Errorf("error %v", err)
		}
	}
}

func TestStreamsRoundTrip(t *testing.T) {
	field := rapid.Custom(func(t *rapid.T) events.Field {
		value := rapid.OneOf(rapid.String(), rapid.StringMatching(`[ -~]{0,40}`), rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) }))
		return events.Field{Name: rapid.StringMatching(`[A-C][A_1]{0,2}`).Draw(t, "name"), Value: value.Draw(t, "value")}
	})
	testenv.Check(t, func(rt *rapid.T) {
		want := rapid.SliceOfN(field, 1, 200).Draw(rt, "fields")
		var export []byte
		for _, f := range want {
			export = append(littleEndian.AppendUint64(append(export, f.Name+"\n"...), uint64(len(f.Value))), f.Value+"\n"...)
		}
		readers := []EntryReader{exportReader(string(export)), jsonReader(string(AppendJSON(nil, &Entry{Fields: want})))}
		events.SortFields(want)
		for _, r := range readers {
			var got Entry
			err := r.Next(&got)
			if events.SortFields(got.Fields); err != nil || !slices.Equal(got.Fields, want) {
				rt.Fatalf("%T read %q, %v", r, got.Fields, err)
			}
		}
	})
}

// wantStable checks that whatever was read from a stream can be written and read again.
func wantStable(t *testing.T, r EntryReader) {
	entries, _ := readAll(t, r)
	for _, entry := range entries {
		line := AppendJSON(nil, &entry)
		if _, faults := readAll(t, jsonReader(string(line))); len(faults) > 0 && string(line) != "{}\n" {
			t.Fatalf("%s: %v", line, faults)
		}
	}
}

func FuzzExportReader(f *testing.F) {
	f.Add(someExport + "DATA\n\x01\x00\x00\x00\x00\x00\x00\x00x\n")
	f.Fuzz(func(t *testing.T, text string) { wantStable(t, exportReader(text)) })
}

func FuzzJSONReader(f *testing.F) {
	f.Add(someJSON + "{\n\"A\":[[1,2],\"x\",null]\n}\n")
	f.Fuzz(func(t *testing.T, text string) { wantStable(t, jsonReader(text)) })
}

func FuzzParseCursor(f *testing.F) {
	f.Add(someCursor)
	f.Fuzz(func(t *testing.T, text string) {
		if cursor, err := ParseCursor(text); err == nil {
			if again, err := ParseCursor(cursor.String()); err != nil || again != cursor {
				t.Fatalf("%v became %v, %v", cursor, again, err)
			}
		}
	})
}

func TestBadCursors(t *testing.T) {
	for text, want := range map[string]string{
		"": "not of the form", strings.TrimSuffix(someCursor, ";x=ff"): "x= is missing", someCursor + "g": `x="ffg" is not`,
	} {
		if _, err := ParseCursor(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: error %v, want %q", text, err, want)
		}
	}
}

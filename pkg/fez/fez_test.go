package fez_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/fez"
)

func readRecords(t *testing.T, path string) (records []fez.Record) {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	for line := range bytes.Lines(content) {
		record, err := fez.ParseJSON(line)
		if err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		if again := string(record.AppendJSON(nil)) + "\n"; again != string(line) {
			t.Fatalf("%s is written back as %s", line, again)
		}
		records = append(records, record)
	}
	return records
}

var sampleSummaries = []fez.Summary{
	{Actor: "deploy", Action: "stop.attempt", Target: "web-1/nginx.service", Outcome: events.Success},
	{Actor: "deploy", Action: "stop", Target: "web-1/nginx.service", Outcome: events.Success},
	{Actor: "système", Action: "start", Target: "db-1/a<b>&c.service", Outcome: events.Error},
}

func TestRecordMeansTheSameAsJSONAndInTheJournal(t *testing.T) {
	records := readRecords(t, "testdata/records.jsonl")
	j := journald.Start(t, journald.Options{})
	for _, record := range records {
		if err := (fez.Journal{Socket: j.Socket}).Write(record); err != nil {
			t.Fatal(err)
		}
	}
	j.Sync()
	decoder := json.NewDecoder(bytes.NewReader(j.Journalctl("-o", "json", "-t", "fez", "--output-fields",
		"MESSAGE_ID,PRIORITY,FEZ_ACTOR,FEZ_TARGET_HOST,FEZ_OPERATION,FEZ_UNIT,FEZ_RESULT,FEZ_CORRELATION_ID")))
	for i, record := range records {
		var object map[string]string
		if err := decoder.Decode(&object); err != nil {
			t.Fatal(err)
		}
		var fields []events.Field
		for name, value := range object {
			fields = append(fields, events.Field{Name: name, Value: value})
		}
		read, ok := fez.FromFields(fields)
		if !ok || read.Context != record.Context || read.Summary() != sampleSummaries[i] || record.Summary() != sampleSummaries[i] {
			t.Errorf("%+v from JSON and %+v from the journal, want %+v", record.Summary(), read.Summary(), sampleSummaries[i])
		}
		if object["PRIORITY"] != "563"[i:i+1] || object["MESSAGE_ID"] != "fe2c0ffee0000400a8b1mutati0naud1" {
			t.Errorf("journal entry: %v", object)
		}
	}
}

func TestBothFormsRoundTrip(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		text := func() string { return rapid.String().Draw(t, "text") }
		record := fez.Record{
			Context: fez.Context{Actor: text(), TargetHost: text(), Operation: "o" + text(), Unit: text(), CorrelationID: text()},
			Result:  rapid.SampledFrom([]fez.Result{fez.Attempt, fez.OK, fez.Error}).Draw(t, "result"), Error: text(),
		}
		if got, ok := fez.FromFields(record.AppendFields(nil)); !ok || !reflect.DeepEqual(got, record) {
			t.Fatalf("through fields: %+v", got)
		}
		record.Time = time.UnixMilli(rapid.Int64Range(1, 1<<42).Draw(t, "time"))
		record.Extra = []events.Field{{Name: "FEZ_TICKET", Value: text()}}
		if got, err := fez.ParseJSON(record.AppendJSON(nil)); err != nil || !reflect.DeepEqual(got, record) {
			t.Fatalf("through JSON: %+v, %v", got, err)
		}
	})
}

func TestParseJSONNamesTheFault(t *testing.T) {
	const start = `{"actor":"a","target_host":"h","unit":"u","operation":"o","result":"ok"`
	for line, want := range map[string]string{
		start:                                "not JSON",
		`[1]`:                                "not a JSON object",
		`null`:                               fez.ErrNotRecord.Error(),
		`{"actor":"a","action":"b"}`:         `has no "target_host"`,
		start + `,"result":"done"}`:          "want attempt, ok or error",
		start + `,"operation":""}`:           "is empty",
		start + `,"actor":7}`:                "want a string",
		start + `,"error":"` + "\xff" + `"}`: "not UTF-8",
		start + `,"timestamp_unix_ms":-1}`:   "milliseconds",
		start + `,"timestamp_unix_ms":1767571200000000000}`: "milliseconds",
		start + `,"Actor":"root"}`:                          "one of fez's own",
		start + `,"a/b":1}`:                                 "cannot name a journal field",
		start + strings.Repeat(" ", fez.MaxLineSize) + "}":  "over the limit",
	} {
		if _, err := fez.ParseJSON([]byte(line)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.120s: %v, want %q", line, err, want)
		}
	}
}

func TestFromFieldsTakesTheFirstOfRepeatsAndNeedsAResult(t *testing.T) {
	fields := []events.Field{{Name: fez.FieldOperation, Value: "stop"}, {Name: fez.FieldOperation, Value: "start"}, {Name: fez.FieldResult, Value: "ok"}}
	if record, ok := fez.FromFields(fields); !ok || record.Operation != "stop" {
		t.Errorf("got %+v, %v", record, ok)
	}
	if _, ok := fez.FromFields(fields[:2]); ok {
		t.Error("an entry without a result is a record")
	}
}

func TestEnvironment(t *testing.T) {
	for setting, want := range map[string]fez.Sink{
		"": fez.Journal{}, "journal": fez.Journal{}, "of": fez.Journal{}, "off": fez.Off{}, "0": fez.Off{}, "file:/a:b": fez.File{Path: "/a:b"},
	} {
		if t.Setenv("FEZ_AUDIT", setting); fez.SinkFromEnv() != want {
			t.Errorf("FEZ_AUDIT=%s gives %#v", setting, fez.SinkFromEnv())
		}
	}
	t.Setenv("USER", "first")
	t.Setenv("LOGNAME", "second")
	for _, step := range [][2]string{{"first", "USER"}, {"second", "LOGNAME"}, {"unknown", "USER"}} {
		if got := fez.Actor(); got != step[0] || os.Unsetenv(step[1]) != nil {
			t.Errorf("the actor is %q, want %q", got, step[0])
		}
	}
}

func TestConcurrentChangesShareAFile(t *testing.T) {
	const changes = 50
	sink := fez.File{Path: filepath.Join(t.TempDir(), "audit.jsonl")}
	var group sync.WaitGroup
	for range changes {
		group.Go(func() { _ = fez.NewContext("h", "stop", "u").Audit(sink, func() error { return nil }) })
	}
	group.Wait()
	results := map[string]string{}
	for _, record := range readRecords(t, sink.Path) {
		results[record.CorrelationID] += string(record.Result) + " "
	}
	form := regexp.MustCompile(fmt.Sprintf(`^[0-9a-f]{16}-%x-[0-9a-f]+$`, os.Getpid()))
	for id, steps := range results {
		if steps != "attempt ok " || !form.MatchString(id) {
			t.Errorf("%s has the steps %q", id, steps)
		}
	}
	if len(results) != changes {
		t.Errorf("%d correlation ids, want %d", len(results), changes)
	}
}

func TestFailingSinkDoesNotFailTheChange(t *testing.T) {
	absent := filepath.Join(t.TempDir(), "absent", "x")
	for _, sink := range []fez.Sink{fez.File{Path: absent}, fez.Journal{Socket: absent}} {
		change, ran := fez.NewContext("h", "stop", "u"), false
		if err := sink.Write(change.Attempt()); !errors.Is(err, os.ErrNotExist) {
			t.Errorf("%#v: Write returned %v", sink, err)
		}
		if err := change.Audit(sink, func() error { ran = true; return nil }); err != nil || !ran {
			t.Errorf("%#v: ran %v, error %v", sink, ran, err)
		}
	}
}

func FuzzParseJSON(f *testing.F) {
	f.Add([]byte(`{"actor":"a\n","target_host":"h","unit":"u","operation":"o","result":"error","error":null,"x-y":[1],"timestamp_unix_ms":5}`))
	f.Fuzz(func(t *testing.T, line []byte) {
		record, err := fez.ParseJSON(line)
		if err != nil {
			return
		}
		fromFields, ok := fez.FromFields(record.AppendFields(nil))
		again, err := fez.ParseJSON(record.AppendJSON(nil))
		if err != nil || !ok || again.Summary() != record.Summary() || fromFields.Summary() != record.Summary() {
			t.Fatalf("%+v became %+v and %+v: %v", record, again, fromFields, err)
		}
	})
}

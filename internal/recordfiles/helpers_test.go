package recordfiles

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/flowrecord"
)

var update = flag.Bool("update", false, "rewrite the golden samples")

var (
	web = events.Log{Host: "web1", ID: 7}
	odd = events.Log{Host: "@ \"odd\"\n\xff", ID: events.MaxLogID}
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same[T any](t testing.TB, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Fatalf("-want +got:\n%s", diff)
	}
}

func wantError(t testing.TB, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Fatalf("got error %v, want one with %q", err, part)
	}
}

func fields(namesAndValues ...string) (list []events.Field) {
	for i := 0; i < len(namesAndValues); i += 2 {
		list = append(list, events.Field{Name: namesAndValues[i], Value: namesAndValues[i+1]})
	}
	events.SortFields(list)
	return list
}

func fezEvent(log events.Log, seq uint64) events.Event {
	return events.Event{
		Host: log.Host, LogID: log.ID, Seq: seq, Time: 1767323045678901234 + int64(seq), Type: events.TypeFez,
		Actor: "alice", Action: "stop", Target: "web1/nginx.service",
		Fields: fields("FEZ_ACTOR", "alice", "FEZ_TARGET_HOST", "web1", "FEZ_OPERATION", "stop", "FEZ_UNIT", "nginx.service",
			"FEZ_RESULT", "ok", "FEZ_CORRELATION_ID", fmt.Sprintf("1886c9e3f1a2b3c4-4d2-%x", seq), "PRIORITY", "6",
			"SYSLOG_IDENTIFIER", "fez", "MESSAGE", "fez stop nginx.service on web1: ok", "MESSAGE_ID", "fe2c0ffee0000400a8b1mutati0naud1",
			"_PID", "1234", "_UID", "1000", "_GID", "100", "_COMM", "fez", "_EXE", "/usr/bin/fez", "_CMDLINE", "fez service stop nginx",
			"_HOSTNAME", "web1", "_BOOT_ID", "0f5e3c1d9a7b4e2f8c6d4b2a0e8f6c4d", "_MACHINE_ID", "5d1c7e9b3a8f4d6c2e0b9a7f5d3c1e8b"),
	}
}

func chained(t testing.TB, list ...events.Event) chain.Span {
	t.Helper()
	span := chain.Span{Log: list[0].Log()}
	var link chain.Link
	for i := range list {
		body, err := list[i].Append(nil)
		must(t, err)
		span.Records = append(span.Records, link.Add(&list[i], string(body)))
	}
	return span
}

// span returns the records of log with ids from first up to, but without, end.
func span(t testing.TB, log events.Log, first, end int) chain.Span {
	list := make([]events.Event, end)
	for i := range list {
		list[i] = fezEvent(log, uint64(i)+1)
	}
	return chain.Span{Log: log, Records: chained(t, list...).Records[first:]}
}

func start(t testing.TB, options Options, stored uint64, known bool) *Writer {
	t.Helper()
	w, err := Open(options)
	must(t, err)
	t.Cleanup(func() { kill(w) })
	must(t, w.Recover(stored, known))
	return w
}

// kill lets go of the files without tidying up, as Close does before Recover.
func kill(w *Writer) {
	if w.phase != closed {
		w.phase = opened
		_ = w.Close() // A killed process reports nothing.
	}
}

func write(t testing.TB, w *Writer, span chain.Span) int {
	t.Helper()
	written, err := w.Write(span)
	must(t, err)
	return written
}

func prepare(t testing.TB, w *Writer) uint64 {
	t.Helper()
	number, err := w.Prepare()
	must(t, err)
	return number
}

func commit(t testing.TB, w *Writer, span chain.Span) uint64 {
	t.Helper()
	write(t, w, span)
	number := prepare(t, w)
	must(t, w.Commit())
	return number
}

func find(t testing.TB, dir string, suffixes ...string) (paths []string) {
	t.Helper()
	must(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		for _, suffix := range suffixes {
			if strings.HasSuffix(path, suffix) {
				paths = append(paths, path)
			}
		}
		return err
	}))
	return paths
}

func finishedFiles(t testing.TB, dir string) []string { return find(t, dir, plainSuffix, gzipSuffix) }

func readRecords(t testing.TB, path string) (records []*flowrecord.Record) {
	t.Helper()
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	for reader := flowrecord.NewReader(file); ; {
		record, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return records
		}
		must(t, err)
		records = append(records, record)
	}
}

type ids = map[events.Log]events.RangeSet

func upTo(end uint64) events.RangeSet { return events.RangeSet{{First: 0, Last: end - 1}} }

// contents returns the ids in the files, and fails on an empty file or a repeated event.
func contents(t testing.TB, paths []string) ids {
	t.Helper()
	found := ids{}
	for _, path := range paths {
		records := readRecords(t, path)
		if len(records) == 0 {
			t.Fatalf("%s is empty", path)
		}
		for _, record := range records {
			event, link, err := Parse(record)
			must(t, err)
			set := found[event.Log()]
			if set.Contains(link.ID) {
				t.Fatalf("%s repeats id %d of %v", path, link.ID, event.Log())
			}
			set.Add(link.ID)
			found[event.Log()] = set
		}
	}
	return found
}

// golden compares data with a sample, and returns the sample's path.
func golden(t testing.TB, name string, data []byte) string {
	t.Helper()
	path := filepath.Join("testdata", name)
	if *update {
		must(t, os.WriteFile(path, data, 0o644))
	}
	want, err := os.ReadFile(path)
	must(t, err)
	same(t, string(data), string(want))
	return path
}

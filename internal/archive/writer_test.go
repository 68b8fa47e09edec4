package archive_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/archive"
	at "github.com/auditline/auditline/internal/archive/archivetest"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

func open(t at.TB, paths ...string) *archive.Reader {
	t.Helper()
	reader, err := archive.Open(paths...)
	at.Must(t, err)
	return reader
}

// records reads a log through Runs, and checks that each run expands to its span.
func records(t at.TB, reader *archive.Reader, log events.Log, from uint64) []chain.Record {
	t.Helper()
	var all []chain.Record
	for block, err := range reader.Runs(log, from) {
		at.Must(t, err)
		span, err := block.Run.Expand()
		if err != nil || !slices.Equal(span.Records, block.Span.Records) {
			t.Fatalf("the run from %d does not expand to its span: %v", block.Run.Before.Next, err)
		}
		all = append(all, span.Records...)
	}
	return all
}

func wantRecords(t at.TB, dir string, blocks ...archive.Block) {
	t.Helper()
	var want []chain.Record
	for _, block := range blocks {
		want = append(want, block.Span.Records...)
	}
	if got := records(t, open(t, dir), blocks[0].Span.Log, 0); !slices.Equal(got, want) {
		t.Fatalf("read %d records that differ from the %d written", len(got), len(want))
	}
}

func wantCommitted(t at.TB, w *archive.Writer, log events.Log, want chain.Link) {
	t.Helper()
	if got, _ := w.Committed(log); got != want || w.Logs()[log] != want {
		t.Fatalf("committed %+v, want %+v", got, want)
	}
}

func segmentStarts(t at.TB, dir string, log events.Log) string {
	t.Helper()
	listing, err := archive.ListLog(filepath.Join(dir, archive.LogPath(log)))
	at.Must(t, err)
	var starts []uint64
	for _, segment := range listing.Segments {
		starts = append(starts, segment.First)
	}
	return fmt.Sprint(starts)
}

func TestRecordsAreVisibleAtOnceAndConfirmedByCommit(t *testing.T) {
	options := archive.Options{Dir: t.TempDir(), Signer: at.Signer(t)}
	reader := open(t, options.Dir)
	w, c := at.Open(t, options), at.NewChain("../odd host\x00"+strings.Repeat("é", 300), 7)
	block := c.Next(t, 5)
	at.Append(t, w, block, archive.Block{Run: chain.Restate(c.Log, c.Head)})
	if logs, err := reader.Logs(); err != nil || !slices.Equal(logs, []events.Log{c.Log}) || reader.Deployment() != at.Deployment {
		t.Fatalf("logs %v of %q: %v", logs, reader.Deployment(), err)
	}
	wantRecords(t, options.Dir, block)
	wantCommitted(t, w, c.Log, chain.Link{})
	at.Must(t, w.Commit())
	wantCommitted(t, w, c.Log, c.Head.Link)
	at.Must(t, w.Close())
	if err := w.Append(&block.Run, block.Span); err == nil {
		t.Error("a closed writer took records")
	}

	again := at.Open(t, options)
	wantCommitted(t, again, c.Log, c.Head.Link)
	if id, err := archive.Identify(options.Dir); err != nil || id != (archive.Identity{Volume: w.Volume(), Deployment: at.Deployment}) || again.Volume() != w.Volume() {
		t.Errorf("identity %+v: %v", id, err)
	}
	if id, err := archive.Identify(filepath.Join(t.TempDir(), "new")); err != nil || id != (archive.Identity{}) {
		t.Errorf("a new folder has identity %+v: %v", id, err)
	}
}

func TestSegmentsRoll(t *testing.T) {
	for name, test := range map[string]struct {
		options archive.Options
		want    string
	}{
		"not by default": {archive.Options{}, "[0]"},
		"by size":        {archive.Options{SegmentSize: 4000}, "[0 20]"},
		"by age":         {archive.Options{SegmentAge: time.Nanosecond}, "[0 10 20]"},
	} {
		test.options.Dir = t.TempDir()
		w, c := at.Open(t, test.options), at.NewChain("web", 1)
		for range 3 {
			at.Append(t, w, c.Next(t, 10))
			at.Must(t, w.Commit())
		}
		if got := segmentStarts(t, test.options.Dir, c.Log); got != test.want {
			t.Errorf("%s: segments start at %s, want %s", name, got, test.want)
		}
	}
}

func TestRepeatsAreSkippedAndHolesFilled(t *testing.T) {
	dir := t.TempDir()
	w, c := at.Open(t, archive.Options{Dir: dir}), at.NewChain("web", 1)
	first, _, third := c.Next(t, 10), c.Next(t, 10), c.Next(t, 10)
	at.Append(t, w, first, third, first)
	at.Must(t, w.Commit())
	var last error
	for _, last = range open(t, dir).Runs(c.Log, 0) { //nolint:revive // Only the last step matters.
	}
	if !errors.Is(last, archive.ErrNotHeld) {
		t.Errorf("reading across a hole: %v", last)
	}
	whole := at.NewChain("web", 1).Next(t, 35)
	at.Append(t, w, whole, whole, third)
	at.Must(t, w.Commit())
	wantRecords(t, dir, whole)
	wantCommitted(t, w, c.Log, whole.Run.After.Link)
	if got := segmentStarts(t, dir, c.Log); got != "[0 10 20 30]" {
		t.Errorf("segments start at %s", got)
	}
}

func TestForksAreRefused(t *testing.T) {
	options := archive.Options{Dir: t.TempDir()}
	w, held := at.Open(t, options), at.NewChain("web", 1).Next(t, 10)
	at.Append(t, w, held)
	for range 2 {
		for _, span := range [][2]int{{0, 5}, {0, 10}, {5, 10}, {10, 1}} {
			other := at.NewChain("web", 1)
			other.Edit = func(e *events.Event) { e.Actor = "mallory" }
			other.Next(t, span[0])
			block := other.Next(t, span[1])
			if err := w.Append(&block.Run, block.Span); !errors.Is(err, archive.ErrFork) {
				t.Errorf("%d other records from %d: %v", span[1], span[0], err)
			}
		}
		at.Must(t, w.Close())
		w = at.Open(t, options)
	}
	wantRecords(t, options.Dir, held)
}

func TestNoFileStaysOpen(t *testing.T) {
	count := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		at.Must(t, err)
		return len(entries)
	}
	dir := t.TempDir()
	w := at.Open(t, archive.Options{Dir: dir, Signer: at.Signer(t)})
	before := count()
	for i := range 300 {
		at.Append(t, w, at.NewChain(fmt.Sprint("host", i), 1).Next(t, 1))
	}
	at.Must(t, w.Commit())
	if after := count(); after > before || len(w.Logs()) != 300 {
		t.Errorf("%d descriptors became %d, with %d logs committed", before, after, len(w.Logs()))
	}
}

func TestAFullDiskLosesNothing(t *testing.T) {
	testenv.NeedRoot(t)
	dir := t.TempDir()
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=256k"); err != nil {
		testenv.Missing(t, "the right to mount a tmpfs")
	}
	t.Cleanup(func() { at.Must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
	w, c := at.Open(t, archive.Options{Dir: dir, Signer: at.Signer(t)}), at.NewChain("web", 1)
	first, second, other := c.Next(t, 10), c.Next(t, 200), at.NewChain("db", 1).Next(t, 200)
	at.Append(t, w, first)
	filler := filepath.Join(dir, ".filler")
	for _, err := range []error{
		os.WriteFile(filler, make([]byte, 1<<20), 0o600), w.Append(&second.Run, second.Span), w.Append(&other.Run, other.Span), w.Commit(),
	} {
		if !errors.Is(err, syscall.ENOSPC) || errors.Is(err, archive.ErrWriterFailed) {
			t.Fatalf("on a full disk: %v", err)
		}
	}
	wantCommitted(t, w, c.Log, chain.Link{})
	wantRecords(t, dir, first)
	at.Must(t, os.Remove(filler))
	at.Append(t, w, second, other)
	at.Must(t, w.Close())
	wantRecords(t, dir, first, second)
	wantRecords(t, dir, other)
}

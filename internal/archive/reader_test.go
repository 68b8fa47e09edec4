package archive_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/merkle/testonly"
	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/archive"
	at "github.com/auditline/auditline/internal/archive/archivetest"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

// spread writes 6,000 records to two volumes that overlap, and returns them with a reader.
func spread(t *testing.T, c *at.Chain) (*archive.Reader, []chain.Record) {
	dir := t.TempDir()
	a := at.Open(t, archive.Options{Dir: dir, SegmentSize: 400_000})
	reader := open(t, dir)
	b := at.Open(t, archive.Options{Dir: filepath.Join(dir, "@2")})
	var all []chain.Record
	for i := range 60 {
		block := c.Next(t, 100)
		if all = append(all, block.Span.Records...); i < 30 || i >= 50 {
			at.Append(t, a, block)
		}
		if i >= 25 && i < 52 {
			at.Append(t, b, block)
		}
	}
	at.Must(t, errors.Join(a.Close(), b.Commit()))
	return reader, all
}

func TestVolumesReadAsOne(t *testing.T) {
	pushed := at.NewChain("web", 1)
	pushed.Head.Kind, pushed.Edit = chain.Pushed, func(e *events.Event) { e.Seq = 20_000 - e.Seq - e.Seq/10 }
	for _, c := range []*at.Chain{at.NewChain("web", 1), pushed} {
		reader, all := spread(t, c)
		if head, found, err := reader.Head(c.Log); err != nil || !found || !head.Equal(c.Head) {
			t.Errorf("head at %d: %v", head.Next, err)
		}
		if ids, seqs, err := reader.Present(c.Log); err != nil || ids.String() != "0-5999" || !slices.Equal(seqs, c.Head.Seqs) {
			t.Errorf("present: %v, %d seqs: %v", ids, seqs.Count(), err)
		}
		var event events.Event
		seqOf := func(record chain.Record) uint64 {
			_, err := event.Decode(record.Body)
			at.Must(t, err)
			return event.Seq
		}
		for _, id := range []uint64{0, 1, 1100, 1799, 1800, 2550, 3000, 5150, 5999} {
			if got := records(t, reader, c.Log, id); !slices.Equal(got, all[id:]) {
				t.Errorf("from %d: read %d records", id, len(got))
			}
			if link, found, err := reader.LinkAt(c.Log, id+1); err != nil || !found || link != all[id].After() {
				t.Errorf("link after %d: %+v, %v", id, link, err)
			}
			var got []chain.Record
			for span, err := range reader.Spans(c.Log, events.RangeSet{{First: seqOf(all[id]), Last: seqOf(all[id])}}) {
				at.Must(t, err)
				got = append(got, span.Records...)
			}
			if len(got) > 100 || !slices.Contains(got, all[id]) {
				t.Errorf("looking for record %d by its seq read %d records", id, len(got))
			}
		}
		if _, found, err := reader.LinkAt(c.Log, 6001); found || err != nil {
			t.Errorf("a link past the end: %v", err)
		}
		if _, found, err := reader.Head(events.Log{Host: "other", ID: 1}); found || err != nil {
			t.Errorf("an unknown log: %v", err)
		}
	}
}

func TestProofsEqualTheReferenceImplementations(t *testing.T) {
	c := at.NewChain("web", 1)
	reader, all := spread(t, c)
	reference := testonly.New(rfc6962.DefaultHasher)
	for i := range all {
		reference.AppendData(all[i].Hash[:])
	}
	signed, err := reader.Checkpoint(c.Log)
	at.Must(t, err)
	if latest, err := checkpoint.Parse(signed); err != nil || latest.Size != 6000 || latest.Root != codec.Hash(reference.Hash()) {
		t.Fatalf("checkpoint %+v: %v", latest, err)
	}
	same := func(a codec.Hash, b []byte) bool { return a == codec.Hash(b) }
	testenv.Check(t, func(t *rapid.T) {
		size := rapid.Uint64Range(1, 6000).Draw(t, "size")
		id := rapid.Uint64Max(size-1).Draw(t, "id")
		got, err := reader.InclusionProof(c.Log, id, size)
		if want, _ := reference.InclusionProof(id, size); err != nil || !slices.EqualFunc(got, want, same) {
			t.Fatalf("inclusion: %v", err)
		}
		got, err = reader.ConsistencyProof(c.Log, id+1, size)
		if want, _ := reference.ConsistencyProof(id+1, size); err != nil || !slices.EqualFunc(got, want, same) {
			t.Fatalf("consistency: %v", err)
		}
	})
	if _, err := reader.InclusionProof(c.Log, 5, 6001); !errors.Is(err, archive.ErrNotHeld) {
		t.Errorf("past the end: %v", err)
	}
}

func TestAProofReadsFewSegments(t *testing.T) {
	dir, c := t.TempDir(), at.NewChain("web", 1)
	w := at.Open(t, archive.Options{Dir: dir, SegmentSize: 1})
	for range 16 {
		at.Append(t, w, c.Next(t, 4))
	}
	at.Must(t, w.Close())
	want, err := open(t, dir).InclusionProof(c.Log, 1, 64)
	at.Must(t, err)
	for first := uint64(0); first < 64; first += 4 {
		if !slices.Contains([]uint64{0, 4, 12, 28, 60}, first) {
			at.Must(t, os.Truncate(at.Segment(dir, c.Log, first).Bodies(), 0))
		}
	}
	if got, err := open(t, dir).InclusionProof(c.Log, 1, 64); err != nil || !slices.Equal(got, want) {
		t.Errorf("with five of sixteen segments: %v", err)
	}
}

func TestDamageIsAnErrorNotAnEnd(t *testing.T) {
	for _, file := range []func(archive.Segment) string{archive.Segment.Trail, archive.Segment.Bodies} {
		c := crash(t)
		at.Must(t, at.Open(t, c.options).Close())
		at.Rewrite(t, file(c.segment), cut(5))
		reader := open(t, c.options.Dir)
		_, _, headErr := reader.Head(c.chain.Log)
		failures := []error{headErr}
		for _, err := range reader.Runs(c.chain.Log, 0) {
			failures = append(failures, err)
		}
		for _, err := range reader.Spans(c.chain.Log, archive.AllSeqs()) {
			failures = append(failures, err)
		}
		for _, err := range archive.ReadSegment(c.segment.Trail()) {
			failures = append(failures, err)
		}
		if failures = slices.DeleteFunc(failures, func(err error) bool { return !errors.As(err, new(*archive.Damage)) }); len(failures) != 4 {
			t.Errorf("%s is cut, and the errors are %v", file(c.segment), failures)
		}
	}
}

func BenchmarkAppend(b *testing.B) {
	w, c := at.Open(b, archive.Options{Dir: b.TempDir(), Signer: at.Signer(b)}), at.NewChain("web", 1)
	for b.Loop() {
		b.StopTimer()
		block := c.Next(b, 512)
		b.StartTimer()
		at.Append(b, w, block)
	}
	b.ReportMetric(float64(c.Head.Next)/b.Elapsed().Seconds(), "records/s")
}

// BenchmarkFleet commits one record to each of 10,000 logs, and starts again on them.
func BenchmarkFleet(b *testing.B) {
	options := archive.Options{Dir: b.TempDir(), Signer: at.Signer(b)}
	w := at.Open(b, options)
	var chains []*at.Chain
	for i := range 10_000 {
		chains = append(chains, at.NewChain(fmt.Sprint("host-", i), 1))
	}
	round := func(b *testing.B) {
		for _, c := range chains {
			at.Append(b, w, c.Next(b, 1))
		}
		at.Must(b, w.Commit())
	}
	round(b)
	b.Run("commit", func(b *testing.B) {
		for b.Loop() {
			round(b)
		}
	})
	at.Must(b, w.Close())
	b.Run("start", func(b *testing.B) {
		for b.Loop() {
			at.Open(b, options)
		}
	})
}

// BenchmarkInclusionProof proves records of a log of a million, each with a new reader.
func BenchmarkInclusionProof(b *testing.B) {
	dir, c := b.TempDir(), at.NewChain("web", 1)
	w := at.Open(b, archive.Options{Dir: dir})
	for c.Head.Next < 1e6 {
		at.Append(b, w, c.Next(b, 500))
	}
	for id := uint64(0); b.Loop(); id = (id + 377_777) % c.Head.Next {
		_, err := open(b, dir).InclusionProof(c.Log, id, c.Head.Next)
		at.Must(b, err)
	}
}

package prune_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/archive"
	at "github.com/auditline/auditline/internal/archive/archivetest"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/proof"
	"github.com/auditline/auditline/internal/prune"
	"github.com/auditline/auditline/internal/verify"
	"github.com/auditline/auditline/pkg/events"
)

// fixture is a volume in use, with 40 records in four segments.
type fixture struct {
	t       *testing.T
	options archive.Options
	writer  *archive.Writer
	chain   *at.Chain
}

func setUp(t *testing.T) *fixture {
	f := &fixture{t: t, options: archive.Options{Dir: t.TempDir(), Signer: at.Signer(t), SegmentSize: 1}, chain: at.NewChain("web", 1)}
	f.writer = at.Open(t, f.options)
	for range 4 {
		at.Append(t, f.writer, f.chain.Next(t, 10))
	}
	at.Must(t, f.writer.Commit())
	return f
}

// before asks to remove the events with a lower seq.
func (f *fixture) before(seq int64) prune.Options {
	return prune.Options{Paths: []string{f.options.Dir}, Signer: f.options.Signer, Before: time.Unix(at.Epoch+seq, 0)}
}

func (f *fixture) segment(first uint64) archive.Segment {
	return at.Segment(f.options.Dir, f.chain.Log, first)
}

func (f *fixture) verify(anchors ...verify.Anchor) *verify.Result {
	result, err := verify.Run(f.t.Context(), verify.Options{Paths: []string{f.options.Dir}, Keys: f.options.Signer.Keys(), Anchors: anchors})
	at.Must(f.t, err)
	return result
}

func (f *fixture) prune(seq int64, wantPruned, wantLeft uint64) {
	f.t.Helper()
	_, err := prune.Run(f.t.Context(), f.before(seq))
	at.Must(f.t, err)
	if result := f.verify(); !result.Intact() || result.Logs[0].Pruned != wantPruned || result.Records != wantLeft {
		f.t.Fatalf("want %d pruned and %d left, got %+v: %v", wantPruned, wantLeft, result.Logs, result.Err())
	}
}

func (f *fixture) reader() *archive.Reader {
	reader, err := archive.Open(f.options.Dir)
	at.Must(f.t, err)
	return reader
}

func TestTheRestStillVerifiesAndProves(t *testing.T) {
	f := setUp(t)
	var saved []verify.Anchor
	for _, first := range []uint64{0, 10, 30} {
		_, c, err := f.segment(first).ReadCheckpoint()
		at.Must(t, err)
		saved = append(saved, verify.Anchor{Checkpoint: c, Source: "saved"})
	}
	f.prune(10, 0, 40)
	f.prune(11, 10, 30)
	f.prune(25, 20, 20)
	at.Must(t, f.verify(saved...).Err())
	if ids, seqs, err := f.reader().Present(f.chain.Log); err != nil || ids.String() != "20-39" || seqs.String() != "21-40" {
		t.Errorf("present: %v and %v: %v", ids, seqs, err)
	}
	for seq, want := range map[uint64]error{20: proof.ErrNoMatch, 21: nil, 40: nil} {
		if _, err := proof.Prove(t.Context(), f.reader(), proof.Selection{Seqs: events.RangeSet{{First: seq, Last: seq}}, Limit: 1}); !errors.Is(err, want) {
			t.Errorf("proving seq %d: %v", seq, err)
		}
	}
	if _, statement, err := archive.ReadPruned(f.segment(20).Base + archive.PrunedSuffix); err != nil || !slices.Equal(statement.Segments, []events.Range{{First: 10, Last: 19}}) {
		t.Errorf("the statement names %v: %v", statement.Segments, err)
	}
	// A statement excuses no more than it says.
	for _, path := range []string{f.segment(20).Trail(), f.segment(20).Bodies(), f.segment(20).Checkpoint()} {
		at.Must(t, os.Remove(path))
	}
	if f.verify().Intact() {
		t.Error("a segment after the cut was deleted unnoticed")
	}
}

func TestALogThatIsPrunedToNothingGoesOn(t *testing.T) {
	f := setUp(t)
	f.prune(1000, 30, 10) // The writer may still add to the last segment.
	at.Must(t, f.writer.Close())
	f.prune(1000, 40, 0)
	head, _, headErr := f.reader().Head(f.chain.Log)
	signed, err := f.reader().Checkpoint(f.chain.Log)
	logs, _ := f.reader().Logs()
	if latest, _ := checkpoint.Parse(signed); errors.Join(headErr, err) != nil || !head.Equal(f.chain.Head) || latest.Size != 40 || len(logs) != 1 {
		t.Fatalf("head at %d, checkpoint at %d, logs %v: %v, %v", head.Next, latest.Size, logs, headErr, err)
	}
	f.writer = at.Open(t, f.options)
	at.Append(t, f.writer, at.NewChain("web", 1).Next(t, 15), f.chain.Next(t, 5))
	at.Must(t, f.writer.Close())
	f.prune(0, 40, 5)
}

func TestNothingGoesWithoutGoodReason(t *testing.T) {
	for name, test := range map[string]struct {
		change func(*fixture, *prune.Options)
		fails  bool
	}{
		"dry run":     {func(_ *fixture, o *prune.Options) { o.DryRun, o.Signer = true, nil }, false},
		"no key":      {func(_ *fixture, o *prune.Options) { o.Signer = nil }, true},
		"another key": {func(_ *fixture, o *prune.Options) { o.Signer = at.Signer(t) }, true},
		"tampered": {func(f *fixture, _ *prune.Options) {
			at.Rewrite(t, f.segment(0).Trail(), func(data []byte) []byte { data[200]++; return data })
		}, true},
		"volume not given": {func(f *fixture, _ *prune.Options) {
			f.writer.SetSiblings([]string{"elsewhere"})
			at.Must(t, f.writer.Commit())
		}, true},
	} {
		f := setUp(t)
		options := f.before(25)
		test.change(f, &options)
		files := at.Files(t, f.options.Dir)
		cuts, err := prune.Run(t.Context(), options)
		if (err != nil) != test.fails || !test.fails && cuts[0].Records != 20 || !slices.Equal(files, at.Files(t, f.options.Dir)) {
			t.Errorf("%s: %d cuts, %v", name, len(cuts), err)
		}
	}
}

func TestAnInterruptedPruneIsNoAlarmAndIsFinishedLater(t *testing.T) {
	f := setUp(t)
	left := map[string][]byte{f.segment(0).Checkpoint(): nil, f.segment(10).Trail(): nil, f.segment(10).Bodies(): nil, f.segment(10).Checkpoint(): nil}
	for path := range left {
		left[path], _ = os.ReadFile(path)
	}
	f.prune(25, 20, 20)
	finished := at.Files(t, f.options.Dir)
	for path, data := range left {
		at.Must(t, os.WriteFile(path, data, 0o600))
	}
	at.Must(t, f.verify().Err())
	if f.prune(25, 20, 20); !slices.Equal(finished, at.Files(t, f.options.Dir)) {
		t.Errorf("left: %v", at.Files(t, f.options.Dir))
	}
}

func TestACutDoesNotCrossAnotherVolumesSegment(t *testing.T) {
	f := setUp(t)
	other, again := at.Open(t, archive.Options{Dir: filepath.Join(f.options.Dir, "@2"), Signer: f.options.Signer}), at.NewChain("web", 1)
	again.Next(t, 15)
	at.Append(t, other, again.Next(t, 10))
	at.Must(t, other.Close())
	f.prune(28, 10, 30)
	f.prune(31, 30, 10)
}

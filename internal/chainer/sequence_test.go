package chainer

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

var testLog = events.Log{Host: "web-1", ID: 7}

// submission makes a batch of the given seqs that follows before.
func submission(kind chain.Kind, before chain.Link, actor string, seqs ...uint64) bus.Submission {
	var list []events.Event
	for _, seq := range seqs {
		list = append(list, events.Event{Host: testLog.Host, LogID: testLog.ID, Seq: seq, Time: int64(seq % 3), Actor: actor})
	}
	s := bus.Submission{Kind: kind, Before: before}
	s.Batch, _ = events.NewBatch(testLog, list)
	span, _ := chain.Expand(before, s.Batch)
	s.After = span.Records[len(seqs)-1].After()
	return s
}

func apply(t interface{ Fatal(...any) }, head *chain.Head, s bus.Submission) bus.Receipt {
	p, err := sequence(*head, s)
	if err == nil && p.run.Batch.Count > 0 {
		_, err = p.run.Expand()
		*head = p.run.After
	}
	if err != nil {
		t.Fatal(err)
	}
	return p.receipt
}

func TestACollectedChainDoesNotDependOnHowItArrives(t *testing.T) {
	const size = 12
	links := []chain.Link{{}}
	for seq := range uint64(size) {
		links = append(links, submission(chain.Collected, links[seq], "ops", seq+1).After)
	}
	testenv.Check(t, func(t *rapid.T) {
		var head chain.Head
		for range 30 {
			from := rapid.Uint64Range(0, size-1).Draw(t, "from")
			var seqs []uint64
			for seq := range rapid.Uint64Range(1, size-from).Draw(t, "count") {
				seqs = append(seqs, from+seq+1)
			}
			had := head.Next
			receipt := apply(t, &head, submission(chain.Collected, links[from], "ops", seqs...))
			if (receipt.Refused == bus.RefusedGap) != (from > had) || receipt.Added.Count() != head.Next-had || head.Link != links[head.Next] {
				t.Fatalf("seqs %v onto %d records gave %+v", seqs, had, receipt)
			}
		}
	})
}

func TestEachPushedSeqIsChainedOnce(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		var head chain.Head
		distinct := map[uint64]bool{}
		for _, seqs := range rapid.SliceOfN(rapid.SliceOfN(rapid.Uint64Range(1, 30), 1, 8), 1, 8).Draw(t, "batches") {
			receipt := apply(t, &head, submission(chain.Pushed, chain.Link{}, "ops", seqs...))
			for _, seq := range seqs {
				if distinct[seq] = true; !receipt.Added.Contains(seq) && !receipt.Repeats.Contains(seq) {
					t.Fatalf("no word of seq %d", seq)
				}
			}
		}
		if head.Next != uint64(len(distinct)) || head.Seqs.Count() != head.Next {
			t.Fatalf("%d records for %d seqs", head.Next, len(distinct))
		}
	})
}

func TestRefusals(t *testing.T) {
	var head chain.Head
	apply(t, &head, submission(chain.Collected, chain.Link{}, "ops", 1, 2))
	for name, c := range map[string]struct {
		s    bus.Submission
		want bus.Refusal
	}{
		"a peer in a collector's log": {submission(chain.Pushed, chain.Link{}, "peer", 2, 3), bus.RefusedKind},
		"a mirror of it":              {submission(chain.Mirrored, head.Link, "peer", 3), bus.RefusedKind},
		"a clone, as long":            {submission(chain.Collected, chain.Link{}, "clone", 1, 2), bus.RefusedDiverged},
		"a clone, longer":             {submission(chain.Collected, chain.Link{}, "clone", 1, 2, 3), bus.RefusedDiverged},
	} {
		if receipt := apply(t, &head, c.s); receipt.Refused != c.want || head.Next != 2 {
			t.Errorf("%s: %+v", name, receipt)
		}
	}
	wrongEnd := submission(chain.Collected, head.Link, "ops", 3)
	wrongEnd.After.Hash[0]++
	for name, s := range map[string]bus.Submission{"a hole": submission(chain.Collected, head.Link, "ops", 4), "a wrong end": wrongEnd} {
		if _, err := sequence(head, s); err == nil {
			t.Errorf("%s was taken", name)
		}
	}
}

func TestALogHasALimitOfRangesButItsHolesCanBeFilled(t *testing.T) {
	var head chain.Head
	var odd []uint64
	for i := range uint64(events.MaxRanges) {
		odd = append(odd, 2*i+1)
	}
	apply(t, &head, submission(chain.Pushed, chain.Link{}, "", odd...))
	receipt := apply(t, &head, submission(chain.Pushed, chain.Link{}, "", 1<<40, 2))
	if receipt.Refused != bus.RefusedRanges || receipt.Added.String() != "2" {
		t.Errorf("%+v", receipt)
	}
}

package site

import (
	"context"
	"errors"
	"fmt"
	"sort"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/history"
	"github.com/auditline/auditline/internal/syncer/peer"
	"github.com/auditline/auditline/pkg/codec"
)

// A frame is tried again when the same log arrives by another path at once.
const mirrorAttempts = 8

// ErrGap means that a frame starts after the end of our copy.
var ErrGap = errors.New("gap")

// Mirror checks a frame against its own hashes and against our copy of the log,
// and chains the records that are new. It returns how many those were.
func (s *Site) Mirror(ctx context.Context, from string, frame peer.Frame) (uint64, error) {
	log := frame.Batch.Log
	if log.Host == NoticeHost {
		return 0, errReserved
	}
	span, err := frame.Expand()
	if err == nil && frame.Before.Next == 0 && frame.Before != (chain.Link{}) {
		err = errors.New("a chain starts with a link of zeros")
	}
	if err != nil {
		return 0, fmt.Errorf("%w: records of %v from %d: %w", peer.ErrBadFrame, log, frame.Before.Next, err)
	}
	var receipt bus.Receipt
	for range mirrorAttempts {
		tip, err := s.Bus.Head(ctx, log)
		if err != nil {
			return 0, err
		}
		if tip.Next < frame.Before.Next {
			return 0, fmt.Errorf("%w: %v has %d records here, and the frame starts at %d; query and send again", ErrGap, log, tip.Next, frame.Before.Next)
		}
		if err := s.checkOverlap(ctx, from, tip, span); err != nil || tip.Next >= frame.After.Next {
			return 0, err
		}
		if tip.Next > 0 && tip.Kind != chain.Mirrored {
			return 0, fmt.Errorf("%w: %v is %v here, so peers cannot add records to it", ErrForbidden, log, tip.Kind)
		}
		rest := frame.Batch
		if known := tip.Next - frame.Before.Next; known > 0 {
			rest = chain.Span{Log: log, Records: span.Records[known:]}.Pack()
		}
		receipt, err = s.Bus.Submit(ctx, bus.Submission{Kind: chain.Mirrored, Batch: rest, Before: tip.Link, After: frame.After})
		if err != nil {
			return 0, err
		}
		// A crash here leaves a longer copy, from whose head the next sync goes on.
		added := receipt.Added.Count()
		s.metrics.mirrored.Add(float64(added))
		if receipt.Refused == "" && added > 0 {
			return added, nil
		}
		if receipt.Refused == bus.RefusedMalformed || receipt.Refused == bus.RefusedRanges {
			break
		}
	}
	return 0, fmt.Errorf("%w: records of %v from %d were refused: %s", peer.ErrBadFrame, log, frame.Before.Next, receipt.Detail)
}

// checkOverlap compares our copy with span, and with the record that span follows.
func (s *Site) checkOverlap(ctx context.Context, from string, tip bus.Tip, span chain.Span) error {
	first := span.Records[0]
	end := min(tip.Next, first.ID+uint64(len(span.Records)))
	found, err := FirstDifference(max(first.ID, 1)-1, end, s.Hashes(ctx, tip), func(id uint64) (codec.Hash, error) {
		if id < first.ID {
			return first.PrevHash, nil
		}
		return span.Records[id-first.ID].Hash, nil
	})
	if errors.Is(err, history.ErrGone) {
		// These records are old here, so nothing will be chained on their word.
		return nil
	} else if err != nil || found == nil {
		return err
	}
	found.Log, found.Peer = tip.Log, from
	return s.Diverged(ctx, found)
}

// Hashes gives the hash of a chain's record by its id.
type Hashes func(id uint64) (codec.Hash, error)

// Hashes returns those of our copy of a log.
func (s *Site) Hashes(ctx context.Context, tip bus.Tip) Hashes {
	return func(id uint64) (codec.Hash, error) { return s.Hash(ctx, tip, id) }
}

// FirstDifference bisects the ids from from up to to, and returns nil if both
// chains agree there. Each hash covers all before it, so equal chains cost one look.
func FirstDifference(from, to uint64, ours, theirs Hashes) (*Divergence, error) {
	if from >= to {
		return nil, nil
	}
	var found *Divergence
	var failure error
	differs := func(id uint64) bool {
		if failure != nil {
			return false
		}
		d := Divergence{ID: id, OrEarlier: id > 0}
		if d.Ours, failure = ours(id); failure == nil {
			d.Theirs, failure = theirs(id)
		}
		if failure != nil || d.Ours == d.Theirs {
			return false
		}
		found = &d
		return true
	}
	if !differs(to - 1) {
		return nil, failure
	}
	sort.Search(int(to-1-from), func(i int) bool { return differs(from + uint64(i)) })
	// A difference stands even if the search for its start has failed.
	found.OrEarlier = found.OrEarlier && (failure != nil || found.ID == from)
	return found, nil
}

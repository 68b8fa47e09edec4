package history

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

// Piece is consecutive events of a chain, with the links on either side of them.
type Piece struct {
	Before, After chain.Link
	Batch         events.Batch
}

// Pieces yields the records with ids from from up to to, which must be chained.
// Small runs are joined, since the receiver commits each piece by itself.
func (h *History) Pieces(ctx context.Context, log events.Log, from, to uint64) iter.Seq2[Piece, error] {
	return func(yield func(Piece, error) bool) {
		var joined Piece
		err := h.walk(ctx, log, from, to, func(next Piece) error {
			if joined.Batch.Count > 0 && next.Before.Hash != joined.After.Hash {
				return fmt.Errorf("record %d of %v does not follow the one before it; run `auditline verify` on the archive", next.Before.Next, log)
			}
			switch {
			case joined.Batch.Count == 0:
			case joined.Batch.Size+next.Batch.Size <= bus.BatchTarget && joined.Batch.Count+next.Batch.Count <= events.MaxBatchEvents:
				joined.Batch.Extend(next.Batch)
				joined.After = next.After
				return nil
			case !yield(joined, nil):
				return errPassOver
			}
			joined = next
			joined.Batch.Data = slices.Clone(next.Batch.Data)
			return nil
		})
		if errors.Is(err, errPassOver) || joined.Batch.Count > 0 && !yield(joined, nil) {
			return
		}
		if err != nil {
			yield(Piece{}, err)
		}
	}
}

// walk visits the stored runs, cut to the ids from from up to to, without a hole.
func (h *History) walk(ctx context.Context, log events.Log, from, to uint64, visit func(Piece) error) error {
	if from >= to {
		return nil
	}
	take := func(piece Piece) error {
		if piece.After.Next <= from || from >= to {
			return nil
		}
		piece, err := piece.cut(from, to)
		if err != nil {
			return err
		}
		from = piece.After.Next
		return visit(piece)
	}
	start := from
	for commit, err := range h.Bus.Runs(ctx, log, func(after chain.Head) bool { return after.Next > start }) {
		if err == nil && commit.Before.Next > from {
			err = h.walkArchive(ctx, log, from, min(to, commit.Before.Next), take)
		}
		if err == nil {
			err = take(Piece{Before: commit.Before.Link, After: commit.After.Link, Batch: commit.Batch})
		}
		if err != nil || from >= to {
			return err
		}
	}
	return gone(log, from)
}

func (h *History) walkArchive(ctx context.Context, log events.Log, from, to uint64, visit func(Piece) error) error {
	reader, err := h.Archive()
	if errors.Is(err, ErrNoArchive) {
		return gone(log, from)
	} else if err != nil {
		return err
	}
	for block, err := range reader.Runs(log, from) {
		piece := Piece{Before: block.Run.Before.Link, After: block.Run.After.Link, Batch: block.Run.Batch}
		if errors.Is(err, archive.ErrNotHeld) || err == nil && piece.Before.Next > from {
			break
		} else if err = errors.Join(err, ctx.Err()); err != nil {
			return fmt.Errorf("read archive: %w", err)
		}
		if from = max(from, piece.After.Next); from >= to {
			return visit(piece)
		}
		if err := visit(piece); err != nil {
			return err
		}
	}
	return gone(log, from)
}

func gone(log events.Log, id uint64) error {
	return fmt.Errorf("record %d of %v is %w", id, log, ErrGone)
}

// cut keeps the records with ids from from up to to, of which there is at least one.
func (p Piece) cut(from, to uint64) (Piece, error) {
	first := p.Before.Next
	if from <= first && p.After.Next <= to {
		return p, nil
	}
	run := chain.Run{Before: chain.Head{Link: p.Before}, After: chain.Head{Link: p.After}, Batch: p.Batch}
	span, err := run.Expand()
	if err != nil {
		return Piece{}, fmt.Errorf("records of %v from %d: %w", p.Batch.Log, first, err)
	}
	from, to = max(from, first)-first, min(to, p.After.Next)-first
	if from > 0 {
		p.Before = span.Records[from-1].After()
	}
	span.Records = span.Records[from:to]
	return Piece{Before: p.Before, After: span.Records[to-from-1].After(), Batch: span.Pack()}, nil
}

// Hash returns the hash of a chained record. It is known for as long as that
// record or the next can be read, and always for the last.
func (h *History) Hash(ctx context.Context, tip bus.Tip, id uint64) (codec.Hash, error) {
	if id+1 == tip.Next {
		return tip.Hash, nil
	}
	var hash codec.Hash
	err := h.walk(ctx, tip.Log, id+1, id+2, func(next Piece) error {
		hash = next.Before.Hash
		return nil
	})
	if errors.Is(err, ErrGone) {
		err = h.walk(ctx, tip.Log, id, id+1, func(own Piece) error {
			hash = own.After.Hash
			return nil
		})
	}
	return hash, err
}

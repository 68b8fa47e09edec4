package archive

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"sort"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

// Runs yields a log's blocks from the record with id from to the end, each record
// once. Pruned records are skipped; other missing ones are an error that wraps
// ErrNotHeld. The first block is cut to start at from.
func (r *Reader) Runs(log events.Log, from uint64) iter.Seq2[Block, error] {
	return func(yield func(Block, error) bool) {
		v, err := r.view(log)
		if err == nil {
			err = v.runs(max(from, v.pruned.Head.Next), func(block Block) bool {
				block.Run.After = block.Run.After.Clone()
				return yield(block, nil)
			})
		}
		if err != nil {
			yield(Block{}, fmt.Errorf("read log %v: %w", log, err))
		}
	}
}

func (v *view) runs(next uint64, yield func(Block) bool) error {
	var last *chain.Link
	for {
		start, stopped := next, false
		err := v.blocksFrom(next, func(block Block) (bool, error) {
			block, err := block.slice(next, block.Run.After.Next)
			if err != nil {
				return false, err
			}
			if last != nil && *last != block.Run.Before.Link {
				return false, fmt.Errorf("%w: segments disagree before record %d", ErrFork, next)
			}
			link := block.Run.After.Link
			last, next, stopped = &link, link.Next, !yield(block)
			return !stopped, nil
		})
		if err != nil || stopped {
			return err
		}
		if next == start {
			return v.checkNothingAfter(next)
		}
	}
}

// checkNothingAfter tells a log's end from a hole.
func (v *view) checkNothingAfter(next uint64) error {
	for _, segment := range slices.Concat(v.volumes...) {
		if segment.First > next && exists(segment.Checkpoint()) {
			return fmt.Errorf("the records from %d are %w, though later ones are: give every volume", next, ErrNotHeld)
		}
	}
	return nil
}

// blocksFrom visits the blocks of one segment, from the one that holds id. It visits none if no segment does.
func (v *view) blocksFrom(id uint64, visit func(Block) (more bool, err error)) error {
	var failure error
	for _, segments := range v.volumes {
		i := sort.Search(len(segments), func(i int) bool { return segments[i].First > id })
		if i == 0 {
			continue
		}
		o, err := v.open(segments[i-1])
		visited := false
		if o != nil {
			err = o.blocksFrom(id, func(block Block) (bool, error) {
				visited = true
				return visit(block)
			})
			o.Close()
		}
		if visited {
			return err
		}
		// Another volume may hold a sound copy.
		failure = errors.Join(failure, err)
	}
	return failure
}

func (o *opened) blocksFrom(id uint64, visit func(Block) (more bool, err error)) error {
	if id >= o.index.End.Next {
		return nil
	}
	cursor, err := o.Seek(o.index.stretchOf(id).From)
	for more := true; more && err == nil && cursor.At.Next < o.index.End.Next; {
		var block Block
		if block, err = cursor.Next(); err == nil && cursor.At.Next > id {
			more, err = visit(block)
		}
	}
	if o.torn(err) {
		return nil
	}
	return err
}

// blockOf returns the block that holds id.
func (v *view) blockOf(id uint64) (found Block, err error) {
	err = v.blocksFrom(id, func(block Block) (bool, error) {
		found = block
		return false, nil
	})
	if err == nil && len(found.Span.Records) == 0 {
		err = fmt.Errorf("record %d of log %v is %w", id, v.log, ErrNotHeld)
	}
	return found, err
}

// HeadAt returns a log's state when it had next records.
func (r *Reader) HeadAt(log events.Log, next uint64) (chain.Head, error) {
	v, err := r.view(log)
	if err != nil {
		return chain.Head{}, err
	}
	return v.headAt(next)
}

func (v *view) headAt(next uint64) (chain.Head, error) {
	if next == 0 {
		return chain.Head{}, nil
	}
	if next == v.pruned.Head.Next {
		return v.pruned.Head, nil
	}
	block, err := v.blockOf(next - 1)
	if errors.Is(err, ErrNotHeld) {
		block, err = v.blockOf(next)
	}
	if err != nil {
		return chain.Head{}, err
	}
	return block.HeadAt(next)
}

// LinkAt returns the end of a log's chain when it had next records, if the archive knows it.
func (r *Reader) LinkAt(log events.Log, next uint64) (chain.Link, bool, error) {
	head, err := r.HeadAt(log, next)
	if errors.Is(err, ErrNotHeld) {
		return chain.Link{}, false, nil
	}
	return head.Link, err == nil, err
}

// Head returns a log's latest state, and false for an unknown log.
func (r *Reader) Head(log events.Log) (chain.Head, bool, error) {
	v, err := r.view(log)
	if err != nil {
		return chain.Head{}, false, err
	}
	head := v.pruned.Head
	for _, segments := range v.volumes {
		for _, segment := range slices.Backward(segments) {
			last, err := v.lastHead(segment)
			if err != nil {
				return chain.Head{}, false, fmt.Errorf("read log %v: %w", log, err)
			}
			if last.Next == head.Next && last.Link != head.Link {
				return chain.Head{}, false, fmt.Errorf("read log %v: %w: volumes disagree before record %d", log, ErrFork, head.Next)
			}
			if last.Next > head.Next {
				head = last
			}
			if last.Next > 0 {
				break
			}
		}
	}
	return head, head.Next > 0, nil
}

// lastHead returns the head after a segment's last sound block, or zero.
func (v *view) lastHead(segment Segment) (head chain.Head, err error) {
	o, err := v.open(segment)
	if o == nil {
		return head, err
	}
	defer o.Close()
	// The uncommitted tail may be torn anywhere, so all of it is read.
	err = o.blocksFrom(max(o.committed, segment.First+1)-1, func(block Block) (bool, error) {
		head = block.Run.After
		return true, nil
	})
	return head, err
}

// Present returns the ids and seqs of the records that can be read.
func (r *Reader) Present(log events.Log) (ids, seqs events.RangeSet, err error) {
	v, err := r.view(log)
	if err != nil {
		return nil, nil, err
	}
	heads := map[uint64]chain.Head{}
	for _, segments := range v.volumes {
		for i, segment := range segments {
			// A segment whose checkpoint reaches the next one need not be opened.
			_, signed, _ := segment.ReadCheckpoint()
			end := signed.Size
			if i == len(segments)-1 || end != segments[i+1].First || !exists(segment.Trail()) || !exists(segment.Bodies()) {
				head, err := v.lastHead(segment)
				if err != nil {
					return nil, nil, fmt.Errorf("read log %v: %w", log, err)
				}
				end, heads[head.Next] = head.Next, head
			}
			if first := max(segment.First, v.pruned.Head.Next); end > first {
				ids.AddRange(events.Range{First: first, Last: end - 1})
			}
		}
	}
	for _, held := range ids {
		before, err := v.headAt(held.First)
		after, known := heads[held.Last+1]
		if err == nil && !known {
			after, err = v.headAt(held.Last + 1)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("read log %v: %w", log, err)
		}
		seqs = seqs.Union(after.Seqs.Subtract(before.Seqs))
	}
	return ids, seqs, nil
}

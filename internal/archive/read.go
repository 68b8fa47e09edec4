package archive

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"path/filepath"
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

// Spans yields, in order of ids and each record once, the blocks that may hold
// one of the seqs. Other blocks are not decompressed. The caller picks the events.
func (r *Reader) Spans(log events.Log, seqs events.RangeSet) iter.Seq2[chain.Span, error] {
	return func(yield func(chain.Span, error) bool) {
		v, err := r.view(log)
		if err == nil {
			err = v.spans(seqs, func(span chain.Span) bool { return yield(span, nil) })
		}
		if err != nil && !errors.Is(err, errStopped) {
			yield(chain.Span{}, fmt.Errorf("read log %v: %w", log, err))
		}
	}
}

// AllSeqs selects every event.
func AllSeqs() events.RangeSet { return events.RangeSet{{First: 1, Last: events.MaxSeq}} }

var errStopped = errors.New("stopped")

func (v *view) spans(seqs events.RangeSet, yield func(chain.Span) bool) error {
	segments := slices.Concat(v.volumes...)
	sort.SliceStable(segments, func(i, j int) bool { return segments[i].First < segments[j].First })
	next, end := v.pruned.Head.Next, uint64(math.MaxUint64)
	if isCollected(segments) && len(seqs) > 0 {
		// Here seq is id+1, so the names alone say which segments matter.
		next, end = max(next, max(seqs[0].First, 1)-1), seqs.Max()
		segments = slices.DeleteFunc(segments, func(s Segment) bool { return s.First >= end || v.endsBy(s, next) })
	}
	for _, segment := range segments {
		o, err := v.open(segment)
		if o != nil {
			err = o.spans(seqs, &next, yield)
			o.Close()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func isCollected(segments []Segment) bool {
	if len(segments) < 2 {
		return false
	}
	files, err := segments[0].Open()
	if err != nil {
		return false
	}
	files.Close()
	return files.Header.Head.Kind == chain.Collected
}

// endsBy reports whether the following segment of the same volume starts at or before id.
func (v *view) endsBy(segment Segment, id uint64) bool {
	for _, segments := range v.volumes {
		i := sort.Search(len(segments), func(i int) bool { return segments[i].First > segment.First })
		if i > 0 && segments[i-1] == segment {
			return i < len(segments) && segments[i].First <= id
		}
	}
	return false
}

func (o *opened) spans(seqs events.RangeSet, next *uint64, yield func(chain.Span) bool) error {
	for _, stretch := range o.index.Stretches {
		if stretch.To.Next <= *next || !seqs.Overlaps(stretch.seqs) {
			continue
		}
		for at := stretch.From; at.Next < stretch.To.Next; {
			header, err := o.blockAt(at, largeBlock)
			var span chain.Span
			if err == nil && header.end() > *next && seqs.Overlaps(header.seqs) {
				span, err = o.spanAt(at, &header)
			}
			if o.torn(err) {
				return nil
			} else if err != nil {
				return err
			}
			if len(span.Records) > 0 {
				span.Records, *next = span.Records[max(*next, at.Next)-at.Next:], header.end()
				if !yield(span) {
					return errStopped
				}
			}
			at = at.after(&header)
		}
	}
	return nil
}

// HasBodies reports whether an AUDTRAIL file has its bodies beside it.
func HasBodies(trailPath string) bool {
	segment, _ := SegmentOf(trailPath)
	return segment.Trail() == trailPath && exists(segment.Bodies())
}

// ReadSegment yields the events of one AUDTRAIL file that has its bodies. The
// torn tail of a volume that is in use is no error.
func ReadSegment(trailPath string) iter.Seq2[chain.Span, error] {
	return func(yield func(chain.Span, error) bool) {
		segment, _ := SegmentOf(trailPath)
		_, signed, _ := segment.ReadCheckpoint()
		err := readSegment(segment, yield)
		var damage *Damage
		if errors.As(err, &damage) && damage.Record >= signed.Size {
			if stored, inventory, _ := segment.Volume().ReadInventory(); stored != nil && !inventory.Closed {
				return
			}
		}
		if err != nil {
			yield(chain.Span{}, err)
		}
	}
}

// Volume returns the volume that the segment's path implies, limited to its log.
func (s Segment) Volume() Volume {
	log := realPath(filepath.Dir(s.Base))
	host := filepath.Dir(log)
	return Volume{filepath.Dir(host), filepath.Join(filepath.Base(host), filepath.Base(log))}
}

func readSegment(segment Segment, yield func(chain.Span, error) bool) error {
	files, err := segment.Open()
	if err != nil {
		return err
	}
	defer files.Close()
	index, err := files.Index()
	if err != nil {
		return err
	}
	cursor, err := files.Seek(files.start)
	for err == nil && cursor.At.Next < index.End.Next {
		var block Block
		if block, err = cursor.Next(); err == nil && !yield(block.Span, nil) {
			return nil
		}
	}
	if err == nil && index.Rest != nil {
		return index.Rest
	}
	return err
}

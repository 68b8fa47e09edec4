package archive

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

// Buffers that one large run grew past this size are let go.
const maxKeptBuffer = 4 << 20

// Append writes the records of run that the volume lacks; span is run.Expand's
// result. Readers see them at once, and Commit makes them durable. If the run
// contradicts what is held, the error wraps ErrFork. After a failed write the
// same call may be repeated.
func (w *Writer) Append(run *chain.Run, span chain.Span) error {
	if len(span.Records) == 0 {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.append(Block{*run, span}); err != nil {
		return fmt.Errorf("archive records %d to %d of log %v: %w", run.Before.Next, run.After.Next-1, span.Log, err)
	}
	return nil
}

func (w *Writer) append(block Block) error {
	if w.err != nil {
		return w.err
	}
	// A log has no kind before its first record.
	block.Run.Before.Kind = block.Run.After.Kind
	if err := block.validate(); err != nil {
		return err
	}
	state, known := w.logs[block.Span.Log]
	if !known {
		// The host may point into a large message.
		log := events.Log{Host: strings.Clone(block.Span.Log.Host), ID: block.Span.Log.ID}
		state = &logState{Entry: Entry{Log: log, Kind: block.Run.After.Kind}}
	}
	if err := w.checkFits(state, &block); err != nil {
		return err
	}
	ids := events.RangeSet{{First: block.Run.Before.Next, Last: block.Run.After.Next - 1}}
	for _, missing := range ids.Subtract(state.Held) {
		part, err := block.slice(missing.First, missing.Last+1)
		if err == nil {
			err = w.write(state, &part)
		}
		if err != nil {
			return err
		}
		w.logs[state.Log] = state
	}
	return nil
}

func (b *Block) validate() error {
	before, records := &b.Run.Before, b.Span.Records
	if !before.Kind.Valid() || len(before.Frontier) != bits.OnesCount64(before.Next) || before.Seqs.Count() != before.Next ||
		len(before.Seqs) > events.MaxRanges || b.Span.Log != b.Run.Batch.Log || len(records) != b.Run.Batch.Count ||
		records[0].ID != before.Next || records[0].PrevHash != before.Hash || records[len(records)-1].After() != b.Run.After.Link {
		return chain.ErrBrokenRun
	}
	return b.Run.Batch.Validate()
}

// checkFits compares the run with each held range that it overlaps or touches.
// Equal roots at the last size that both know mean equal records before it.
func (w *Writer) checkFits(state *logState, block *Block) error {
	if kind := block.Run.After.Kind; kind != state.Kind {
		return fmt.Errorf("%w: the archive holds a %v log, and the run is of a %v one", ErrFork, state.Kind, kind)
	}
	for _, held := range state.Held {
		if held.Last+1 < block.Run.Before.Next || held.First > block.Run.After.Next {
			continue
		}
		size := min(held.Last+1, block.Run.After.Next)
		ours, err := w.stateAt(state, size)
		if errors.Is(err, ErrNotHeld) || isDamage(err) {
			// These records were pruned or damaged, which must not stop the log.
			w.options.Log.Warn("cannot compare repeated records with the archive", "log", state.Log.String(), "size", size, "error", err)
			continue
		} else if err != nil {
			return err
		}
		theirs, err := block.HeadAt(size)
		if err != nil {
			return err
		}
		if ours.root != theirs.Frontier.Root() || ours.link.Next == size && ours.link != theirs.Link {
			return fmt.Errorf("%w: the archive holds other records before id %d", ErrFork, size)
		}
	}
	return nil
}

type treeState struct {
	link chain.Link
	root codec.Hash
}

func (w *Writer) stateAt(state *logState, size uint64) (treeState, error) {
	if size == state.Size() {
		return treeState{state.Link, state.Root}, nil
	}
	if open := state.open; open != nil && open.head.Next == size {
		return treeState{open.head.Link, open.head.Frontier.Root()}, nil
	}
	head, err := w.own.HeadAt(state.Log, size)
	return treeState{head.Link, head.Frontier.Root()}, err
}

// write adds one block. Nothing in memory changes unless both files took it.
func (w *Writer) write(state *logState, block *Block) error {
	segment := state.open
	w.frames, w.block = w.frames[:0], w.block[:0]
	fresh := segment == nil || segment.head.Next != block.Run.Before.Next ||
		segment.end.Trail+segment.end.Bodies >= w.options.SegmentSize
	if fresh {
		head := block.Run.Before
		if segment != nil && segment.head.Next == head.Next {
			head = segment.head
		}
		segment = &growing{
			Segment: SegmentAt(filepath.Join(w.options.Dir, LogPath(state.Log)), head.Next),
			log:     state.Log, origin: checkpoint.Origin(w.options.Deployment, state.Log), started: time.Now(),
			head: head, end: Position{Next: head.Next}, stored: Position{Next: head.Next},
		}
		w.frames = codec.AppendHeader(w.frames)
		w.block = Header{w.options.Deployment, state.Log, head}.append(w.block)
	}
	head, storesHead, err := w.encode(segment, block)
	if err != nil {
		return err
	}
	if err := w.store(segment, fresh); err != nil {
		return err
	}
	// A crash here leaves an unsigned tail, which the next start keeps as far as its MACs hold.
	if storesHead {
		segment.stored = segment.end
	}
	segment.head = head
	segment.end = Position{head.Next, segment.end.Bodies + int64(len(w.block)), segment.end.Trail + int64(len(w.frames))}
	if !segment.dirty {
		segment.dirty, w.dirty = true, append(w.dirty, segment)
	}
	state.open, w.stale = segment, true
	state.took(segment.First, segment.end, &head)
	state.Sealed = false
	w.options.Metrics.bytes.Add(float64(len(w.block) + len(w.frames)))
	if max(cap(w.frames), cap(w.block)) > maxKeptBuffer {
		w.frames, w.block = nil, nil
	}
	return nil
}

// took notes that the segment from first now ends at end, with head.
func (e *Entry) took(first uint64, end Position, head *chain.Head) {
	if head.Next >= e.Size() {
		e.Root, e.Link = head.Frontier.Root(), head.Link
	}
	e.Held.AddRange(events.Range{First: first, Last: head.Next - 1})
	e.Last, e.End = first, end
}

// encode appends the block to w.frames and w.block, and returns the head after it.
func (w *Writer) encode(segment *growing, block *Block) (head chain.Head, storesHead bool, err error) {
	batch, framesStart, blockStart := &block.Run.Batch, len(w.frames), len(w.block)
	header := blockHeader{
		first: segment.head.Next, count: uint32(batch.Count), size: uint32(batch.Size), dataSize: uint32(len(batch.Data)),
		trailOffset: segment.end.Trail + int64(framesStart), seqs: events.Range{First: math.MaxUint64},
	}
	w.block = append(w.block, make([]byte, blockHeaderSize)...)
	since := segment.end.Trail + segment.end.Bodies - segment.stored.Trail - segment.stored.Bodies
	const rangeSize = 4 // what a seq range usually takes in a head
	storesHead = segment.end.Next-segment.stored.Next >= headInterval && since >= int64(headShare*rangeSize*len(segment.head.Seqs))
	if storesHead {
		w.block = segment.head.Append(w.block)
		header.headSize = uint32(len(w.block) - blockStart - blockHeaderSize)
	}
	w.block = append(w.block, batch.Data...)

	head = segment.head.Clone()
	var event events.Event
	var scratch [256]byte
	for i := range block.Span.Records {
		record := &block.Span.Records[i]
		if _, err := event.Decode(record.Body); err != nil {
			return head, false, err
		}
		trail := record.Trail(&event, scratch[:])
		if w.frames, err = codec.AppendFrame(w.frames, &trail); err != nil {
			return head, false, err
		}
		head.Advance(record, event.Seq)
		header.seqs = events.Range{First: min(header.seqs.First, event.Seq), Last: max(header.seqs.Last, event.Seq)}
	}
	if head.Seqs.Count() != head.Next || len(head.Seqs) > events.MaxRanges {
		return head, false, fmt.Errorf("%w: the run repeats a seq, or leaves more than %d ranges", ErrFork, events.MaxRanges)
	}
	header.trailSize = uint32(len(w.frames) - framesStart)
	header.mac = blockMAC(w.options.Signer, segment.origin, &head)
	header.payloadCRC = checksum(w.block[blockStart+blockHeaderSize:])
	header.put(w.block[blockStart:])
	return head, storesHead, nil
}

// store writes both buffers at the segment's end, frames first, or else neither.
func (w *Writer) store(segment *growing, fresh bool) error {
	flags := os.O_WRONLY
	if fresh {
		flags |= os.O_CREATE | os.O_EXCL
		if err := w.makeDir(filepath.Dir(segment.Base)); err != nil {
			return err
		}
		// The volume holds none of these ids, so files in the way are not ours, and must not stop the log.
		if err := w.setAside(segment.Segment, Position{}); err != nil {
			return err
		}
	}
	var undo []func() error
	write := func(path string, data []byte, offset int64) error {
		file, err := os.OpenFile(path, flags, fileMode)
		if err != nil {
			return err
		}
		undo = append(undo, func() error {
			if fresh {
				return os.Remove(path)
			}
			return os.Truncate(path, offset)
		})
		_, err = file.WriteAt(data, offset)
		return errors.Join(err, file.Close())
	}
	err := write(segment.Trail(), w.frames, segment.end.Trail)
	if err == nil {
		err = write(segment.Bodies(), w.block, segment.end.Bodies)
	}
	if err == nil {
		if fresh {
			w.options.Metrics.segments.Inc()
		}
		return nil
	}
	for _, step := range undo {
		if undoErr := step(); undoErr != nil {
			return w.fail(errors.Join(err, undoErr))
		}
	}
	if absent(err) {
		return w.fail(fmt.Errorf("an open segment was removed: %w", err))
	}
	return err
}

// makeDir makes a log's folder, and leaves syncing it to the next commit.
func (w *Writer) makeDir(dir string) error {
	if !exists(dir) {
		w.dirtyDirs[filepath.Dir(dir)], w.dirtyDirs[w.options.Dir] = true, true
	}
	return os.MkdirAll(dir, dirMode)
}

package archive

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"sort"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// readAhead saves system calls where blocks are small.
	readAhead = 32 << 10
	// Past a block of this size, reading ahead for the next header is wasted.
	largeBlock = 4 << 10
)

// window reads parts of a file through one reused buffer.
type window struct {
	file *os.File
	// size is the file's when it was opened. What is written later is not seen.
	size  int64
	start int64
	data  []byte
}

// at returns n bytes, or fewer at the file's end. They are valid until the next call.
func (w *window) at(offset int64, n, ahead int) ([]byte, error) {
	if offset < 0 || offset >= w.size {
		return nil, nil
	}
	n = int(min(int64(n), w.size-offset))
	if offset < w.start || offset+int64(n) > w.start+int64(len(w.data)) {
		want := int(min(int64(max(n, ahead)), w.size-offset))
		w.data = slices.Grow(w.data[:0], want)
		read, err := w.file.ReadAt(w.data[:want], offset)
		w.start, w.data = offset, w.data[:read]
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
	}
	rest := w.data[offset-w.start:]
	return rest[:min(n, len(rest))], nil
}

// Position is a place between two blocks.
type Position struct {
	// Next is the id of the record that follows.
	Next uint64
	// Bodies and Trail are offsets in the two files.
	Bodies, Trail int64
}

func (p Position) after(b *blockHeader) Position {
	return Position{b.end(), p.Bodies + b.total(), p.Trail + int64(b.trailSize)}
}

// Files is an open segment. It is for one goroutine.
type Files struct {
	Segment
	Header        Header
	start         Position
	trail, bodies window
	frames        []byte
}

// Open opens a segment and checks its two headers. A missing file or a bad header is a *Damage.
func (s Segment) Open() (*Files, error) {
	f := &Files{Segment: s}
	if err := f.open(); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

func (f *Files) open() error {
	// Frames are written before their block, so with the sizes taken in this
	// order every whole block has its frames.
	for _, part := range []struct {
		window *window
		path   string
	}{{&f.bodies, f.Bodies()}, {&f.trail, f.Trail()}} {
		var err error
		if part.window.file, part.window.size, err = openRegular(part.path); errors.Is(err, fs.ErrNotExist) {
			return &Damage{Path: part.path, Record: f.First, Problem: "the file is missing"}
		} else if err != nil {
			return err
		}
	}
	data, err := f.trail.at(0, codec.HeaderSize, 0)
	if err != nil {
		return err
	}
	if err := codec.CheckHeader(data); err != nil {
		return &Damage{f.Trail(), int64(firstDifference(data, codec.AppendHeader(nil))), f.First, err.Error()}
	}
	if data, err = f.bodies.at(0, headerPrefixSize, largeBlock); err != nil {
		return err
	}
	size, _ := headerSize(data) // parseHeader reports the same error.
	if data, err = f.bodies.at(0, max(size, headerPrefixSize), 0); err != nil {
		return err
	}
	if f.Header, err = parseHeader(data); err != nil {
		return &Damage{Path: f.Bodies(), Record: f.First, Problem: err.Error()}
	}
	f.start = Position{f.Header.Head.Next, int64(size), codec.HeaderSize}
	return nil
}

// Close releases the files. They were only read, so nothing can be lost.
func (f *Files) Close() {
	_, _ = f.trail.file.Close(), f.bodies.file.Close()
}

// Belongs returns a *Damage unless the segment lies where its header says.
func (f *Files) Belongs(logPath string) error {
	if LogPath(f.Header.Log) == logPath && f.Header.Head.Next == f.First {
		return nil
	}
	return &Damage{Path: f.Bodies(), Record: f.First, Problem: fmt.Sprintf(
		"renamed or moved: the segment is that of log %v from record %d", f.Header.Log, f.Header.Head.Next)}
}

func firstDifference(a, b []byte) int {
	n := 0
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return n
}

// Stretch is a series of blocks that starts with a stored head, and so can be read by itself.
type Stretch struct {
	From, To Position
	// seqs bounds the seq of its events.
	seqs events.Range
}

// Index is the outline of a segment, taken from its blocks' headers alone.
type Index struct {
	Stretches []Stretch
	// End is the end of the last whole block.
	End Position
	// Rest describes what follows End in either file, and is nil if nothing does.
	Rest *Damage
	// RestSize counts those bytes.
	RestSize int64

	lastAt int64
	last   [blockHeaderSize]byte
}

// Index outlines the segment.
func (f *Files) Index() (Index, error) { return f.extend(Index{}) }

// extend reads only the blocks that were added since an earlier index was made.
func (f *Files) extend(index Index) (Index, error) {
	last, err := f.bodies.at(index.lastAt, blockHeaderSize, 0)
	if err != nil {
		return Index{}, err
	}
	if len(index.Stretches) == 0 || index.End.Bodies > f.bodies.size || !bytes.Equal(last, index.last[:]) {
		index = Index{End: f.start}
	}
	index.Stretches, index.Rest = slices.Clone(index.Stretches), nil
	for ahead := 0; index.End.Bodies < f.bodies.size; {
		block, err := f.blockAt(index.End, ahead)
		if errors.As(err, &index.Rest) {
			break
		} else if err != nil {
			return Index{}, err
		}
		if block.headSize > 0 || len(index.Stretches) == 0 {
			index.Stretches = append(index.Stretches, Stretch{From: index.End, seqs: block.seqs})
		}
		index.lastAt, index.End = index.End.Bodies, index.End.after(&block)
		block.put(index.last[:])
		stretch := &index.Stretches[len(index.Stretches)-1]
		stretch.To = index.End
		stretch.seqs = events.Range{First: min(stretch.seqs.First, block.seqs.First), Last: max(stretch.seqs.Last, block.seqs.Last)}
		if ahead = 0; block.total() < largeBlock {
			ahead = readAhead
		}
	}
	if index.Rest == nil && f.trail.size > index.End.Trail {
		index.Rest = &Damage{f.Trail(), index.End.Trail, index.End.Next, fmt.Sprintf(
			"the last %d bytes have no bodies: they were added, or the .bodies file was cut", f.trail.size-index.End.Trail)}
	}
	index.RestSize = f.SizeAfter(index.End)
	return index, nil
}

// SizeAfter counts the bytes of both files that follow a position.
func (f *Files) SizeAfter(at Position) int64 {
	return max(f.bodies.size-at.Bodies, 0) + max(f.trail.size-at.Trail, 0)
}

// stretchOf returns the last stretch that starts at or before id. The index must have one.
func (x *Index) stretchOf(id uint64) Stretch {
	i := sort.Search(len(x.Stretches), func(i int) bool { return x.Stretches[i].From.Next > id })
	return x.Stretches[max(i, 1)-1]
}

// blockAt reads the header of a block that must be whole and follow on from at.
func (f *Files) blockAt(at Position, ahead int) (blockHeader, error) {
	data, err := f.bodies.at(at.Bodies, blockHeaderSize, ahead)
	if err != nil {
		return blockHeader{}, err
	}
	block, err := parseBlockHeader(data)
	switch {
	case err != nil:
		return blockHeader{}, f.bodiesDamage(at, err.Error())
	case block.first != at.Next || block.trailOffset != at.Trail:
		return blockHeader{}, f.bodiesDamage(at, fmt.Sprintf("found the block of record %d: blocks were removed, inserted or reordered", block.first))
	case at.Bodies+block.total() > f.bodies.size:
		return blockHeader{}, f.bodiesDamage(at, fmt.Sprintf("truncated: a block has %d of its %d bytes", f.bodies.size-at.Bodies, block.total()))
	}
	return block, nil
}

func (f *Files) bodiesDamage(at Position, problem string) *Damage {
	return &Damage{f.Bodies(), at.Bodies, at.Next, problem}
}

// StoredHead returns the head that the segment declares at the start of a stretch.
func (f *Files) StoredHead(at Position) (chain.Head, error) {
	if at == f.start {
		return f.Header.Head, nil
	}
	block, err := f.blockAt(at, 0)
	if err != nil {
		return chain.Head{}, err
	}
	data, err := f.bodies.at(at.Bodies+blockHeaderSize, int(block.headSize), 0)
	if err != nil {
		return chain.Head{}, err
	}
	head, err := chain.ParseHead(data)
	if err != nil || head.Next != at.Next {
		return chain.Head{}, f.bodiesDamage(at, "the block's stored head is malformed")
	}
	return head, nil
}

// ReadCheckpoint returns the segment's checkpoint as stored and parsed. It checks
// no signature. Without one it returns nil, and for a malformed one a *Damage.
func (s Segment) ReadCheckpoint() ([]byte, checkpoint.Checkpoint, error) {
	signed, err := readSmall(s.Checkpoint(), checkpoint.MaxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, checkpoint.Checkpoint{}, nil
	} else if err != nil {
		return nil, checkpoint.Checkpoint{}, err
	}
	parsed, err := checkpoint.Parse(signed)
	if err != nil {
		return nil, checkpoint.Checkpoint{}, &Damage{Path: s.Checkpoint(), Record: s.First, Problem: err.Error()}
	}
	return signed, parsed, nil
}

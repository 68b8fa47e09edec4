package archive

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

// Block is one run with its records.
type Block struct {
	Run  chain.Run
	Span chain.Span
}

// HeadAt returns the head before the record next, which lies in the block or just after it.
func (b *Block) HeadAt(next uint64) (chain.Head, error) {
	if next == b.Run.After.Next {
		return b.Run.After.Clone(), nil
	}
	head := b.Run.Before.Clone()
	var event events.Event
	for i := range next - head.Next {
		record := &b.Span.Records[i]
		if _, err := event.Decode(record.Body); err != nil {
			return chain.Head{}, err
		}
		head.Advance(record, event.Seq)
	}
	return head, nil
}

// slice returns the part of the block from the id from up to the id to.
func (b Block) slice(from, to uint64) (Block, error) {
	first := b.Run.Before.Next
	if from == first && to == b.Run.After.Next {
		return b, nil
	}
	before, errBefore := b.HeadAt(from)
	after, errAfter := b.HeadAt(to)
	span := chain.Span{Log: b.Span.Log, Records: b.Span.Records[from-first : to-first]}
	return Block{chain.Run{Before: before, After: after, Batch: span.Pack()}, span}, errors.Join(errBefore, errAfter)
}

// Cursor reads a segment's blocks in order, and checks every byte of each in both files.
type Cursor struct {
	// At is the end of the last sound block, and Head the log's state there.
	At   Position
	Head chain.Head

	files *Files
	mac   [macSize]byte
}

// Seek returns a cursor at the start of a stretch.
func (f *Files) Seek(from Position) (*Cursor, error) {
	head, err := f.StoredHead(from)
	return &Cursor{At: from, Head: head, files: f}, err
}

// Next reads one block. Its heads are shared with the cursor, and must not be changed.
func (c *Cursor) Next() (Block, error) {
	f := c.files
	header, err := f.blockAt(c.At, readAhead)
	if err != nil {
		return Block{}, err
	}
	if header.headSize > 0 {
		if err := c.CheckStoredHead(); err != nil {
			return Block{}, err
		}
	}
	after := c.Head.Clone()
	batch, span, err := f.expand(c.At, &header, c.Head.Link, after.Advance)
	if err != nil {
		return Block{}, err
	}
	block := Block{chain.Run{Before: c.Head, After: after, Batch: batch}, span}
	c.At, c.Head, c.mac = c.At.after(&header), after, header.mac
	return block, nil
}

// CheckStoredHead checks that the stretch at the cursor declares the head that the cursor has reached.
func (c *Cursor) CheckStoredHead() error {
	stored, err := c.files.StoredHead(c.At)
	if err == nil && !stored.Equal(c.Head) {
		return c.files.bodiesDamage(c.At, "the block's stored head does not follow from the records before it")
	}
	return err
}

// expand chains a block's bodies after link, and requires the AUDTRAIL file to
// hold exactly the frames that they give.
func (f *Files) expand(at Position, header *blockHeader, link chain.Link, each func(*chain.Record, uint64)) (events.Batch, chain.Span, error) {
	payload, err := f.bodies.at(at.Bodies+blockHeaderSize, int(header.total()-blockHeaderSize), readAhead)
	if err != nil {
		return events.Batch{}, chain.Span{}, err
	}
	intact := checksum(payload) == header.payloadCRC
	batch := events.Batch{
		Log: f.Header.Log, Count: int(header.count), Size: int(header.size),
		Data: slices.Clone(payload[min(int(header.headSize), len(payload)):]),
	}
	span := chain.Span{Log: batch.Log, Records: make([]chain.Record, 0, batch.Count)}
	seqs, frames := events.Range{First: math.MaxUint64}, f.frames[:0]
	var scratch [256]byte
	decodeErr := batch.Each(func(event *events.Event, body string) (err error) {
		span.Records = append(span.Records, link.Add(event, body))
		record := &span.Records[len(span.Records)-1]
		each(record, event.Seq)
		seqs = events.Range{First: min(seqs.First, event.Seq), Last: max(seqs.Last, event.Seq)}
		trail := record.Trail(event, scratch[:])
		frames, err = codec.AppendFrame(frames, &trail)
		return err
	})
	f.frames = frames
	stored, err := f.trail.at(at.Trail, len(frames), readAhead)
	switch {
	case err != nil:
	case !bytes.Equal(stored, frames):
		err = f.explain(at, firstDifference(stored, frames), intact)
	case decodeErr != nil:
		at.Next += uint64(min(len(span.Records), batch.Count-1))
		err = f.bodiesDamage(at, "the body cannot be read: "+decodeErr.Error())
	case !intact:
		err = f.bodiesDamage(at, "the block fails its checksum")
	case seqs != header.seqs || len(frames) != int(header.trailSize):
		err = f.bodiesDamage(at, "the block's header does not describe its events")
	}
	return batch, span, err
}

// explain names the record at which the AUDTRAIL file departs from f.frames.
func (f *Files) explain(at Position, differsAt int, bodiesIntact bool) error {
	start, id := 0, at.Next
	for {
		end := start + 4 + int(binary.BigEndian.Uint32(f.frames[start:]))
		if end > differsAt {
			break
		}
		start, id = end, id+1
	}
	bodyChanged := &Damage{f.Bodies(), at.Bodies, id, "the event's body was changed: it does not match the digest in its record"}
	if !bodiesIntact {
		return bodyChanged
	}
	want, size, err := codec.DecodeFrame(f.frames[start:])
	if err != nil {
		return err
	}
	damage := &Damage{f.Trail(), at.Trail + int64(differsAt), id, "the record was changed: it does not match its hash"}
	found, err := f.frameAt(at.Trail + int64(start))
	switch {
	case damage.Offset >= f.trail.size:
		damage.Problem = fmt.Sprintf("truncated: the file ends after %d of this record's %d bytes", max(differsAt-start, 0), size)
	case errors.Is(err, codec.ErrMalformed) || errors.Is(err, codec.ErrTruncated):
		damage.Problem = "the record was changed: " + err.Error()
	case err != nil:
		return err
	case codec.SHA256.Sum(&found) != found.Hash:
	case found.ID != id:
		damage.Offset = at.Trail + int64(start)
		damage.Problem = fmt.Sprintf("found record %d in its place: records were removed, inserted or reordered", found.ID)
	case digestOf(found.Target) != digestOf(want.Target):
		return bodyChanged
	default:
		damage.Problem = "the record was rewritten with a new hash: it does not match its body"
	}
	return damage
}

func digestOf(target string) string { return target[max(len(target)-2*len(codec.Hash{}), 0):] }

func (f *Files) frameAt(offset int64) (codec.Record, error) {
	data, err := f.trail.at(offset, 4, largeBlock)
	if len(data) == 4 {
		data, err = f.trail.at(offset, 4+int(min(binary.BigEndian.Uint32(data), codec.MaxFrameSize)), 0)
	}
	if err != nil {
		return codec.Record{}, err
	}
	record, _, err := codec.DecodeFrame(data)
	return record, err
}

// spanAt reads one block without the blocks before it, by taking its link from its first frame.
func (f *Files) spanAt(at Position, header *blockHeader) (chain.Span, error) {
	first, err := f.frameAt(at.Trail)
	if errors.Is(err, codec.ErrMalformed) || errors.Is(err, codec.ErrTruncated) {
		return chain.Span{}, &Damage{f.Trail(), at.Trail, at.Next, err.Error()}
	} else if err != nil {
		return chain.Span{}, err
	}
	record := chain.Record{ID: at.Next, Timestamp: first.Timestamp, PrevHash: first.PrevHash}
	_, span, err := f.expand(at, header, record.Before(), func(*chain.Record, uint64) {})
	return span, err
}

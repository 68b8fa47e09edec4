// Package peer is the client of another site's syncer, and the forms that two
// auditline sites use beyond Apache ACE's protocol. It needs no broker.
package peer

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"iter"
	"strconv"
	"strings"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/logsync"
)

// Media types of the lossless form, which hold its version.
const (
	HeadsType  = "application/vnd.auditline.heads.v1"
	FramesType = "application/vnd.auditline.frames.v1"
)

// Head is what a site says of one log. The descriptor's Seqs are all that it has chained.
type Head struct {
	logsync.Descriptor
	Kind chain.Kind
	// The site can send the records with ids from First up to Size.
	First, Size uint64
	// Hash is the last record's, and Root is the RFC 6962 root over all of them.
	Hash, Root codec.Hash
}

// Origin reports whether the site made the chain, and so can never be behind a copy.
func (h Head) Origin() bool { return h.Kind.Valid() && h.Kind != chain.Mirrored }

// String returns the line "kind,first,size,hash,root,tid,logid,ranges".
func (h Head) String() string {
	return fmt.Sprintf("%v,%d,%d,%v,%v,%v", h.Kind, h.First, h.Size, h.Hash, h.Root, h.Descriptor)
}

var errHead = fmt.Errorf("%w: want kind,first,size,hash,root,tid,logid,ranges", logsync.ErrBadLine)

// ParseHead reads what Head.String wrote.
func ParseHead(line string) (h Head, err error) {
	parts := strings.SplitN(line, ",", 6)
	if len(parts) < 6 {
		return Head{}, errHead
	}
	for kind := chain.Collected; kind.Valid(); kind++ {
		if kind.String() == parts[0] {
			h.Kind = kind
		}
	}
	var problems [4]error
	h.First, problems[0] = strconv.ParseUint(parts[1], 10, 63)
	h.Size, problems[1] = strconv.ParseUint(parts[2], 10, 63)
	h.Hash, problems[2] = ParseHash(parts[3])
	h.Root, problems[3] = ParseHash(parts[4])
	if errors.Join(problems[:]...) != nil || !h.Kind.Valid() || h.First > h.Size {
		return Head{}, errHead
	}
	h.Descriptor, err = logsync.ParseDescriptor(parts[5])
	return h, err
}

// ParseHash reads a hash in hex.
func ParseHash(text string) (codec.Hash, error) {
	raw, err := hex.DecodeString(text)
	if err != nil || len(raw) != hashSize {
		return codec.Hash{}, fmt.Errorf("hash is %.80q, want %d hex digits", text, 2*hashSize)
	}
	return codec.Hash(raw), nil
}

// Frame is consecutive events of a chain, with the links on either side of them.
type Frame struct {
	Before, After chain.Link
	Batch         events.Batch
}

const (
	hashSize = len(codec.Hash{})
	linkSize = 8 + 8 + hashSize
	// MaxFrameSize is the largest batch with its envelope, and two links.
	MaxFrameSize = events.MaxBatchData + 4<<10
)

// ErrBadFrame is wrapped by errors about a frame's own bytes.
var ErrBadFrame = errors.New("bad frame")

// Append appends a u32 length, both links (next id, timestamp, hash) and the batch.
func (f Frame) Append(dst []byte) []byte {
	start := len(dst)
	dst = append(dst, 0, 0, 0, 0)
	for _, link := range [...]chain.Link{f.Before, f.After} {
		dst = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(dst, link.Next), link.Timestamp)
		dst = append(dst, link.Hash[:]...)
	}
	dst = f.Batch.Append(dst)
	binary.BigEndian.PutUint32(dst[start:], uint32(len(dst)-start-4))
	return dst
}

// Expand recomputes the frame's records, and checks that they end in After.
func (f Frame) Expand() (chain.Span, error) {
	run := chain.Run{Before: chain.Head{Link: f.Before}, After: chain.Head{Link: f.After}, Batch: f.Batch}
	return run.Expand()
}

// Frames yields the frames in r, which must be of log. An error is the last thing yielded.
func Frames(r io.Reader, log events.Log) iter.Seq2[Frame, error] {
	return func(yield func(Frame, error) bool) {
		for {
			var length [4]byte
			if _, err := io.ReadFull(r, length[:]); errors.Is(err, io.EOF) {
				return
			} else if err != nil {
				yield(Frame{}, err)
				return
			}
			frame, err := readFrame(r, int64(binary.BigEndian.Uint32(length[:])), log)
			if !yield(frame, err) || err != nil {
				return
			}
		}
	}
}

func readFrame(r io.Reader, size int64, log events.Log) (Frame, error) {
	if size < int64(2*linkSize) || size > MaxFrameSize {
		return Frame{}, fmt.Errorf("%w: %d bytes, outside the frame limit of %d to %d", ErrBadFrame, size, 2*linkSize, MaxFrameSize)
	}
	// The buffer grows with what arrives, not with what is declared.
	var buffer bytes.Buffer
	if _, err := io.CopyN(&buffer, r, size); errors.Is(err, io.EOF) {
		return Frame{}, io.ErrUnexpectedEOF
	} else if err != nil {
		return Frame{}, err
	}
	data := buffer.Bytes()
	batch, err := events.ParseBatch(data[2*linkSize:])
	if err != nil {
		return Frame{}, fmt.Errorf("%w: %w", ErrBadFrame, err)
	}
	f := Frame{Before: parseLink(data), After: parseLink(data[linkSize:]), Batch: batch}
	if batch.Log != log {
		return Frame{}, fmt.Errorf("%w: it is of log %v, not %v", ErrBadFrame, batch.Log, log)
	}
	if batch.Count == 0 || f.Before.Next > events.MaxSeq || f.After.Next != f.Before.Next+uint64(batch.Count) {
		return Frame{}, fmt.Errorf("%w: %d events cannot lead from record %d to %d", ErrBadFrame, batch.Count, f.Before.Next, f.After.Next)
	}
	return f, nil
}

func parseLink(data []byte) chain.Link {
	return chain.Link{Next: binary.BigEndian.Uint64(data), Timestamp: binary.BigEndian.Uint64(data[8:]), Hash: codec.Hash(data[16:])}
}

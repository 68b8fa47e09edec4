package spool

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/wire"
	"github.com/auditline/auditline/pkg/events"
)

// A spool file is frames: a u32 length, a u32 checksum, then a wire message.
const (
	frameHeaderSize = 8
	maxFrameSize    = events.MaxBatchData + 4<<20
)

// Frame is one durable step of a log. The first of each file has no events and
// all marks, so that earlier files are not needed to go on.
type Frame struct {
	Host string `msgpack:"host"`
	// Generation orders the spool's logs; the highest takes new events.
	Generation uint64     `msgpack:"generation"`
	Before     chain.Link `msgpack:"before"`
	After      chain.Link `msgpack:"after"`
	// Size and Data are those of the events' batch.
	Size int    `msgpack:"size"`
	Data []byte `msgpack:"data"`
	// Marks holds the positions that sources had reached with these events.
	Marks map[string][]byte `msgpack:"marks,omitempty"`
	// Stopped is set in the frame that a clean stop writes last.
	Stopped bool `msgpack:"stopped,omitempty"`
}

var (
	frameFormat = wire.Format[Frame]{Letter: 'S', Version: 1, Limit: maxFrameSize}
	frameMagic  = []byte("ALS")
	castagnoli  = crc32.MakeTable(crc32.Castagnoli)

	errDamaged = errors.New("damaged frame")
)

// Batch returns the frame's events.
func (f *Frame) Batch(logID uint64) events.Batch {
	return events.Batch{
		Log: events.Log{Host: f.Host, ID: logID}, Count: int(f.After.Next - f.Before.Next), Size: f.Size, Data: f.Data,
	}
}

// checksum starts from the log id, which senders do not know. So a value that
// looks like a frame is not taken for one when a damaged file is searched.
func checksum(logID uint64, message []byte) uint32 {
	return crc32.Update(uint32(logID), castagnoli, message)
}

func (f *Frame) append(dst []byte, logID uint64) []byte {
	message := frameFormat.Encode(f)
	dst = binary.BigEndian.AppendUint32(dst, uint32(len(message)))
	dst = binary.BigEndian.AppendUint32(dst, checksum(logID, message))
	return append(dst, message...)
}

// frameReader reads the frames of one file, and passes over damage.
type frameReader struct {
	file  io.ReaderAt
	logID uint64
	// start is where the last frame began, and offset where it ended.
	start, offset int64
}

// next returns the next intact frame that ends within size, or io.EOF.
func (r *frameReader) next(size int64) (Frame, error) {
	for at := r.offset; at+frameHeaderSize < size; {
		frame, end, err := r.frameAt(at, size)
		if err == nil {
			r.start, r.offset = at, end
		}
		if !errors.Is(err, errDamaged) {
			return frame, err
		}
		if at, err = r.findMagic(at+1, size); err != nil {
			return Frame{}, err
		}
	}
	return Frame{}, io.EOF
}

func (r *frameReader) frameAt(at, size int64) (frame Frame, end int64, err error) {
	var header [frameHeaderSize]byte
	if _, err := r.file.ReadAt(header[:], at); err != nil {
		return Frame{}, 0, err
	}
	length := int64(binary.BigEndian.Uint32(header[:]))
	if end = at + frameHeaderSize + length; length == 0 || length > maxFrameSize || end > size {
		return Frame{}, 0, errDamaged
	}
	message := make([]byte, length)
	if _, err := r.file.ReadAt(message, at+frameHeaderSize); err != nil {
		return Frame{}, 0, err
	}
	if checksum(r.logID, message) != binary.BigEndian.Uint32(header[4:]) {
		return Frame{}, 0, errDamaged
	}
	frame, err = frameFormat.Decode(message)
	if errors.Is(err, wire.ErrNewer) {
		return Frame{}, 0, fmt.Errorf("spool: %w", err)
	} else if err != nil || frame.After.Next < frame.Before.Next || frame.Batch(r.logID).Validate() != nil {
		return Frame{}, 0, errDamaged
	}
	return frame, end, nil
}

// findMagic returns the next offset from which a frame could start, or size.
func (r *frameReader) findMagic(from, size int64) (int64, error) {
	window := make([]byte, 4<<10)
	for ; from+frameHeaderSize+int64(len(frameMagic)) <= size; from += int64(len(window) - len(frameMagic)) {
		n, err := r.file.ReadAt(window[:min(int64(len(window)), size-from-frameHeaderSize)], from+frameHeaderSize)
		if err != nil {
			return 0, err
		}
		if i := bytes.Index(window[:n], frameMagic); i >= 0 {
			return from + int64(i), nil
		}
	}
	return size, nil
}

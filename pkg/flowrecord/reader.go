package flowrecord

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
	"unsafe"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
)

// bufferSize is how much is read or written at a time.
const bufferSize = 64 << 10

// FrameError says where a stream could not be read.
type FrameError struct {
	// Offset is where the frame starts, counted after decompression.
	// Every frame before it is whole.
	Offset int64
	Err    error
}

func (e *FrameError) Error() string { return fmt.Sprintf("frame at byte %d: %v", e.Offset, e.Err) }

func (e *FrameError) Unwrap() error { return e.Err }

// Reader reads records from a stream, or from several that are concatenated.
type Reader struct {
	// ReuseRecord lets Next overwrite the record that it last returned, with
	// its values and lists, which is faster. Strings may be kept either way.
	ReuseRecord bool

	in      io.Reader
	readErr error
	// unread is the buffered input. Bytes are never overwritten, since strings point into them.
	unread         []byte
	offset, latest int64
	unpacker       unpacker
	record         Record
	err            error
}

// NewReader reads from in, which may be compressed with gzip, bzip2, lz4 or zstd.
func NewReader(in io.Reader) *Reader { return &Reader{in: in} }

// Offset returns where the last record's frame starts, counted after decompression.
func (r *Reader) Offset() int64 { return r.latest }

// Next returns the next record, or io.EOF after the last. Any other error is a
// [*FrameError], and ends the stream. Empty input is an empty stream.
func (r *Reader) Next() (*Record, error) {
	record := &r.record
	if !r.ReuseRecord {
		record = new(Record)
	}
	for r.err == nil {
		found, err := r.readFrame(record)
		switch {
		case errors.Is(err, io.EOF):
			r.err = io.EOF
		case err != nil:
			r.err = &FrameError{Offset: r.offset, Err: err}
		case found:
			return record, nil
		}
	}
	return nil, r.err
}

func (r *Reader) readFrame(into *Record) (bool, error) {
	if r.offset == 0 {
		if err := r.start(); err != nil {
			return false, err
		}
	}
	if err := r.need(lengthSize); err != nil {
		return false, err
	}
	size := binary.BigEndian.Uint32(r.unread)
	if size > MaxFrameSize {
		return false, fmt.Errorf("%w: the frame declares %d bytes, and %d are allowed; the file may be damaged", ErrLimit, size, MaxFrameSize)
	}
	end := lengthSize + int(size)
	if err := r.need(end); err != nil {
		return false, err
	}
	frame := r.unread[lengthSize:end]
	if r.ReuseRecord {
		r.unpacker.arena = r.unpacker.arena[:0]
	}
	found, err := r.unpacker.frame(unsafe.String(unsafe.SliceData(frame), len(frame)), into)
	if !r.ReuseRecord {
		// The record keeps its part of the arena, also if ReuseRecord is set later.
		r.unpacker.arena = r.unpacker.arena[len(r.unpacker.arena):]
	}
	if err != nil {
		return false, err
	}
	if found {
		r.latest = r.offset
	}
	r.unread = r.unread[end:]
	r.offset += int64(end)
	return found, nil
}

// start sets up decompression and checks the header.
func (r *Reader) start() (err error) {
	if r.in, err = decompress(r.in); err != nil {
		r.readErr = err
	}
	err = r.need(len(Header))
	if !strings.HasPrefix(Header, string(r.unread[:min(len(r.unread), len(Header))])) {
		return ErrNotStream
	}
	return err
}

// need buffers n bytes. It returns io.EOF only if there are none.
func (r *Reader) need(n int) error {
	for len(r.unread) < n && r.readErr == nil {
		have := len(r.unread)
		if have == cap(r.unread) {
			// Memory follows the bytes that arrive, not the length that a frame claims.
			r.unread = append(make([]byte, 0, max(bufferSize, min(n, 4*have))), r.unread...)
		}
		var read int
		read, r.readErr = io.ReadAtLeast(r.in, r.unread[have:cap(r.unread)], 1)
		r.unread = r.unread[:have+read]
	}
	switch {
	case len(r.unread) >= n:
		return nil
	case errors.Is(r.readErr, io.ErrUnexpectedEOF):
		return fmt.Errorf("%w: the compressed data ends early; the file is incomplete or still being written", ErrTruncated)
	case errors.Is(r.readErr, io.EOF) && len(r.unread) > 0:
		return fmt.Errorf("%w: the input ends after %d of %d bytes; the file is incomplete or still being written", ErrTruncated, len(r.unread), n)
	}
	return r.readErr
}

func decompress(in io.Reader) (io.Reader, error) {
	buffered := bufio.NewReader(in)
	start, err := buffered.Peek(4)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case bytes.HasPrefix(start, []byte("\x1f\x8b")):
		plain, err := gzip.NewReader(buffered)
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return plain, err
	case bytes.HasPrefix(start, []byte("BZh")):
		return bzip2.NewReader(buffered), nil
	case string(start) == "\x04\x22\x4d\x18":
		return lz4.NewReader(buffered), nil
	case string(start) == "\x28\xb5\x2f\xfd":
		// With a concurrency of 1 the decoder starts no goroutine, and needs no Close.
		return zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(MaxWindowSize))
	}
	return buffered, nil
}

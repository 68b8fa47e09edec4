package codec

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
)

const bufferSize = 64 << 10

// Error says where in a file something is wrong.
type Error struct {
	// Record is the id that the record should have. For the header it is 0.
	Record uint64
	// Offset is where the header or frame starts.
	Offset int64
	Err    error
}

func (e *Error) Error() string {
	if e.Offset < HeaderSize {
		return "header at offset 0: " + e.Err.Error()
	}
	return fmt.Sprintf("record %d at offset %d: %v", e.Record, e.Offset, e.Err)
}

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Err }

// Reader reads a file's records one by one. It checks their form, not their chain.
type Reader struct {
	src          *bufio.Reader
	frame        []byte
	offset, next int64
	id           uint64
	err          error
}

// NewReader reads and checks the header.
func NewReader(src io.Reader) (*Reader, error) {
	r := &Reader{src: bufio.NewReaderSize(src, bufferSize), next: HeaderSize}
	if err := r.fill(HeaderSize); err != nil {
		return nil, err
	}
	if err := CheckHeader(r.frame); err != nil {
		return nil, &Error{Err: err}
	}
	return r, nil
}

// fill reads until the frame holds size bytes or the input ends.
func (r *Reader) fill(size int) error {
	have := len(r.frame)
	r.frame = slices.Grow(r.frame, size-have)
	n, err := io.ReadFull(r.src, r.frame[have:size])
	r.frame = r.frame[:have+n]
	// A compressed input that is cut between two frames has not ended cleanly.
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) && len(r.frame) > 0 {
		return nil
	}
	return err
}

// Next returns the next record, or io.EOF after the last. A fault in the file
// is an *Error. After an error, Next returns that error again.
func (r *Reader) Next() (Record, error) {
	if r.err != nil {
		return Record{}, r.err
	}
	var record Record
	record, r.err = r.read()
	return record, r.err
}

func (r *Reader) read() (Record, error) {
	r.frame, r.offset = r.frame[:0], r.next
	if err := r.fill(lengthSize); err != nil {
		return Record{}, err
	}
	if len(r.frame) == 0 {
		return Record{}, io.EOF
	}
	if size, err := frameSize(r.frame); err == nil {
		if err := r.fill(size); err != nil {
			return Record{}, err
		}
	}
	record, size, err := DecodeFrame(r.frame)
	if err != nil {
		return Record{}, &Error{Record: r.id, Offset: r.offset, Err: err}
	}
	r.id, r.next = record.ID+1, r.next+int64(size)
	return record, nil
}

// Offset returns where the frame that Next last read starts.
func (r *Reader) Offset() int64 { return r.offset }

// Writer writes a file through a buffer. Call Flush after the last record.
type Writer struct{ dst *bufio.Writer }

// NewWriter starts a file with its header.
func NewWriter(dst io.Writer) *Writer {
	w := &Writer{bufio.NewWriterSize(dst, bufferSize)}
	_, _ = w.dst.Write(AppendHeader(nil)) // It fits the empty buffer.
	return w
}

// Write adds a record as it is. Chain.Add gives a record its id and hashes.
func (w *Writer) Write(r *Record) error {
	frame, err := AppendFrame(w.dst.AvailableBuffer(), r)
	if err == nil {
		_, err = w.dst.Write(frame)
	}
	return err
}

// Flush writes what is buffered.
func (w *Writer) Flush() error { return w.dst.Flush() }

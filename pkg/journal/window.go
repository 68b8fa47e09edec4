package journal

import (
	"errors"
	"fmt"
	"io"
	"math"
)

// A window starts small, so that a folder of many files is cheap to open.
const (
	minWindowSize = 1 << 10
	maxWindowSize = 64 << 10
	// lookBackSize is read for an older object, and holds most of them whole.
	lookBackSize = 512
)

var errCutShort = fmt.Errorf("the file ends early: %w", io.ErrUnexpectedEOF)

// window buffers a part of a file.
type window struct {
	source io.ReaderAt
	start  uint64
	bytes  []byte
}

func (w *window) holds(offset, size uint64) bool {
	return offset >= w.start && size <= uint64(len(w.bytes)) && offset-w.start <= uint64(len(w.bytes))-size
}

// read returns size bytes, valid until the next call. If they are not in the
// buffer, it fills that with as much as ahead bytes. size is at most maxWindowSize.
func (w *window) read(offset, size, ahead uint64) ([]byte, error) {
	if !w.holds(offset, size) {
		if err := w.fill(offset, max(size, ahead)); err != nil {
			return nil, err
		}
		if !w.holds(offset, size) {
			return nil, errCutShort
		}
	}
	return w.bytes[offset-w.start:][:size], nil
}

func (w *window) fill(offset, size uint64) error {
	if offset > math.MaxInt64-size {
		return errCutShort
	}
	if uint64(cap(w.bytes)) < size {
		w.bytes = make([]byte, size)
	}
	n, err := w.source.ReadAt(w.bytes[:size], int64(offset))
	w.start, w.bytes = offset, w.bytes[:n]
	if err != nil && !errors.Is(err, io.EOF) {
		return &ioError{err}
	}
	return nil
}

// growth is how far to read ahead when moving through a file.
func (w *window) growth() uint64 {
	return min(max(2*uint64(len(w.bytes)), minWindowSize), maxWindowSize)
}

// ioError is a failure of the disk, as opposed to a fault in what it holds.
type ioError struct{ error }

func (e *ioError) Unwrap() error { return e.error }

package logsync

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// MaxLineSize bounds a line that is read. It holds a descriptor with
// events.MaxRanges ranges of the largest numbers.
const MaxLineSize = 4 << 20

const readBufferSize = 32 << 10

// Lines reads r in constant memory and yields what parse makes of each line:
// pass [ParseEvent], [ParseDescriptor] or [ParseLowestID]. Lines end in LF, CRLF
// or CR, as in Java. Blank ones are skipped, and a byte-order mark is honoured.
//
// An error that wraps [ErrBadLine] names its line, and reading goes on. Any other
// error is the last thing yielded, and the line that it cut short is dropped.
func Lines[T any](r io.Reader, parse func(line string) (T, error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		decoded := transform.NewReader(r, unicode.BOMOverride(transform.Nop))
		lines := lineReader{source: bufio.NewReaderSize(decoded, readBufferSize)}
		for number := 1; ; number++ {
			var value T
			line, err := lines.next()
			switch {
			case errors.Is(err, io.EOF):
				return
			case err == nil && len(bytes.TrimSpace(line)) == 0:
				continue
			case err == nil:
				value, err = parse(string(line))
			case !errors.Is(err, ErrBadLine):
				yield(value, err)
				return
			}
			if err != nil {
				err = fmt.Errorf("line %d: %w", number, err)
			}
			if !yield(value, err) {
				return
			}
		}
	}
}

var errLongLine = badLine(fmt.Errorf("longer than the line limit of %d bytes", MaxLineSize))

type lineReader struct {
	source  *bufio.Reader
	line    []byte
	afterCR bool
	// failed is the source's error, which bufio reports only once.
	failed error
}

// next returns a line that is valid until the next call.
func (r *lineReader) next() ([]byte, error) {
	r.line = r.line[:0]
	size := 0
	for ended := false; !ended; {
		if r.failed == nil {
			_, r.failed = r.source.Peek(1)
		}
		if errors.Is(r.failed, io.EOF) && size > 0 {
			break
		} else if r.failed != nil {
			return nil, r.failed
		}
		// Neither Peek nor Discard can fail within what is buffered.
		chunk, _ := r.source.Peek(r.source.Buffered())
		if skip := r.afterCR && chunk[0] == '\n'; skip {
			r.afterCR = false
			_, _ = r.source.Discard(1)
			continue
		}
		end := 0
		for end < len(chunk) && chunk[end] != '\n' && chunk[end] != '\r' {
			end++
		}
		ended = end < len(chunk)
		r.afterCR = ended && chunk[end] == '\r'
		if size += end; size <= MaxLineSize {
			r.line = append(r.line, chunk[:end]...)
		}
		_, _ = r.source.Discard(min(end+1, len(chunk)))
	}
	if size > MaxLineSize {
		return nil, errLongLine
	}
	return r.line, nil
}

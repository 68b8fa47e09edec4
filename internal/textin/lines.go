package textin

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

// ErrLongLine is wrapped by the error for a line over the limit. Reading can go on after it.
var ErrLongLine = errors.New("line is too long")

// Lines reads the lines of a text that are not blank.
type Lines struct {
	source *bufio.Reader
	limit  int
	number int
	ended  bool
	long   []byte
}

// NewLines reads lines of at most limit bytes from r, which is usually a Stream.
func NewLines(r io.Reader, limit int) *Lines {
	if stream, ok := r.(*Stream); ok {
		r = stream.Reader
	}
	return &Lines{source: bufio.NewReaderSize(r, BufferSize), limit: limit}
}

// Number returns the number, from 1, of the line that Next last returned or refused.
func (l *Lines) Number() int { return l.number }

// Ended reports whether that line had a line end. One without may still be being written.
func (l *Lines) Ended() bool { return l.ended }

// Next returns a line without its end, valid until the next call, or io.EOF.
// Every error but ErrLongLine is final.
func (l *Lines) Next() ([]byte, error) {
	for {
		line, err := l.read()
		if err != nil {
			return nil, err
		}
		// Joining files leaves their marks at the starts of lines.
		line = bytes.TrimPrefix(bytes.TrimRight(line, "\r\n"), []byte(byteOrderMark))
		if len(line) > l.limit {
			return nil, l.tooLong()
		}
		// DOS tools end a file with Ctrl-Z.
		if len(bytes.TrimLeft(line, " \t\r\x1a")) > 0 {
			return line, nil
		}
	}
}

func (l *Lines) tooLong() error {
	return fmt.Errorf("%w: the limit is %d bytes", ErrLongLine, l.limit)
}

func (l *Lines) read() ([]byte, error) {
	const slack = len(byteOrderMark + "\r\n")
	line, err := l.source.ReadSlice('\n')
	size := len(line)
	if errors.Is(err, bufio.ErrBufferFull) {
		l.long = append(l.long[:0], line...)
		for errors.Is(err, bufio.ErrBufferFull) {
			line, err = l.source.ReadSlice('\n')
			if size += len(line); size-slack <= l.limit {
				l.long = append(l.long, line...)
			}
		}
		line = l.long
	}
	if size > 0 {
		l.number++
		l.ended = err == nil
	}
	switch {
	case err != nil && (err != io.EOF || size == 0):
		return nil, err
	case size-slack > l.limit:
		return nil, l.tooLong()
	}
	return line, nil
}

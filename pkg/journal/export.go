package journal

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
)

// ExportReader reads the journal export format, as journalctl -o export writes
// it. It accepts a byte-order mark, and CRLF if the first line ends so.
type ExportReader struct {
	lines lineReader
	cache Cache
	// newline is "" until the first line has been read.
	newline string
	start   int
}

// NewExportReader returns a reader of input, which it buffers.
func NewExportReader(input io.Reader) *ExportReader {
	return &ExportReader{lines: newLineReader(input)}
}

// Line returns the number of the line on which the last entry began.
func (x *ExportReader) Line() int { return x.start }

// Next implements [EntryReader]. An entry with a bad line is left out whole.
func (x *ExportReader) Next(entry *Entry) error {
	entry.reset()
	var fault error
	begun, room := false, MaxEntrySize
	for {
		line, err := x.lines.next()
		number := x.lines.number
		switch {
		case errors.Is(err, io.EOF) && begun:
			return fault
		case errors.Is(err, errLongLine):
		case err != nil:
			return err
		case len(bytes.TrimSpace(line)) > 0:
			err = x.readField(entry, line, &room)
		case begun:
			return fault
		default:
			continue
		}
		if !begun {
			begun, x.start = true, number
		}
		if failure := (*ioError)(nil); err != nil && errors.As(err, &failure) {
			return failure.error
		}
		if err != nil && fault == nil {
			fault = &LineError{Line: number, Err: err}
		}
	}
}

func (x *ExportReader) readField(entry *Entry, line []byte, room *int) error {
	if x.newline == "" {
		x.newline = "\n"
		if bytes.HasSuffix(line, []byte("\r\n")) {
			x.newline = "\r\n"
		}
	}
	line, ended := bytes.CutSuffix(line, []byte(x.newline))
	if !ended {
		line, ended = bytes.CutSuffix(line, []byte("\n"))
	}
	if len(line) > *room {
		return errTooLarge
	}
	*room -= len(line)
	text, _ := x.cache.keep(line)
	name, value, isText := strings.Cut(text, "=")
	if !isExportName(name) {
		return fmt.Errorf("%.40q is neither NAME=value nor the name of a binary field", text)
	}
	if !isText {
		if !ended {
			return fmt.Errorf("%s: %w", name, errCutShort)
		}
		var err error
		if value, err = x.readBinary(room); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return entry.add(name, value)
}

// readBinary reads a length, a value and a newline. Memory grows with the bytes
// that really come, whatever the length says.
func (x *ExportReader) readBinary(room *int) (string, error) {
	input := x.lines.input
	head, err := input.Peek(8)
	if err != nil {
		return "", streamFailure(err)
	}
	size := littleEndian.Uint64(head)
	if size > uint64(*room) {
		// Most likely this is the text of the next line, so it is left unread.
		return "", fmt.Errorf("no = follows the name, nor a length within the limit of %d bytes", MaxEntrySize)
	}
	*room -= int(size)
	var text strings.Builder
	_, err = io.CopyN(&text, input, 8+int64(size))
	x.lines.number += strings.Count(text.String(), "\n")
	if err != nil {
		return "", streamFailure(err)
	}
	rest, err := x.lines.next()
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, errLongLine) {
		return "", streamFailure(err)
	}
	if string(rest) != "\n" && string(rest) != x.newline && !errors.Is(err, io.EOF) {
		return "", errors.New("the binary value does not end where its length says; was the file converted as text?")
	}
	return text.String()[8:], nil
}

func streamFailure(err error) error {
	if errors.Is(err, io.EOF) {
		return errCutShort
	}
	return &ioError{err}
}

func isExportName(name string) bool {
	for i := range len(name) {
		if b := name[i]; b != '_' && (b < 'A' || b > 'Z') && (b < '0' || b > '9') {
			return false
		}
	}
	return name != ""
}

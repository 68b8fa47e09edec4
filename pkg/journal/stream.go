package journal

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/auditline/auditline/pkg/events"
)

const streamBufferSize = 64 << 10

var errLongLine = fmt.Errorf("the line is over the limit of %d bytes", MaxEntrySize)

// lineReader reads lines of bounded length and counts them.
type lineReader struct {
	input   *bufio.Reader
	started bool
	number  int
	long    []byte
}

func newLineReader(input io.Reader) lineReader {
	return lineReader{input: bufio.NewReaderSize(input, streamBufferSize)}
}

// start drops a byte-order mark, and decodes UTF-16 if the mark says so.
func (l *lineReader) start() {
	l.started = true
	switch mark, _ := l.input.Peek(3); {
	case bytes.HasPrefix(mark, []byte("\xef\xbb\xbf")):
		_, _ = l.input.Discard(3) // just peeked
	case bytes.HasPrefix(mark, []byte("\xff\xfe")), bytes.HasPrefix(mark, []byte("\xfe\xff")):
		decoder := unicode.UTF16(unicode.LittleEndian, unicode.ExpectBOM).NewDecoder()
		l.input = bufio.NewReaderSize(transform.NewReader(l.input, decoder), streamBufferSize)
	}
}

// next returns a line with its newline, if it has one, valid until the next
// call. After errLongLine, reading goes on with the line after.
func (l *lineReader) next() ([]byte, error) {
	if !l.started {
		l.start()
	}
	line, err := l.input.ReadSlice('\n')
	size := len(line)
	if errors.Is(err, bufio.ErrBufferFull) {
		l.long = append(l.long[:0], line...)
		for errors.Is(err, bufio.ErrBufferFull) {
			line, err = l.input.ReadSlice('\n')
			if size += len(line); size <= MaxEntrySize {
				l.long = append(l.long, line...)
			}
		}
		line = l.long
	}
	if err != nil && (size == 0 || !errors.Is(err, io.EOF)) {
		return nil, err
	}
	l.number++
	if size > MaxEntrySize {
		return nil, errLongLine
	}
	return line, nil
}

// reset empties e, keeping its memory.
func (e *Entry) reset() { *e = Entry{Fields: e.Fields[:0]} }

// add takes one of a stream's fields, putting address fields in the cursor.
func (e *Entry) add(name, value string) (err error) {
	c := &e.Cursor
	switch {
	case name == FieldCursor:
		*c, err = ParseCursor(value)
		return err
	case name == FieldRealtimeTimestamp:
		c.Realtime, err = parseDecimal(value, maxTimestamp-1)
	case name == FieldMonotonicTimestamp:
		c.Monotonic, err = parseDecimal(value, maxTimestamp-1)
	case name == FieldSeqnum:
		c.Seqnum, err = parseDecimal(value, 1<<64-1)
	case name == FieldSeqnumID:
		c.SeqnumID, err = ParseID(value)
	case name == "":
		return errors.New("a field has no name")
	case len(e.Fields) == MaxEntryFields:
		return fmt.Errorf("the entry has over %d fields", MaxEntryFields)
	default:
		if name == FieldBootID && c.BootID.IsZero() {
			c.BootID, _ = ParseID(value) // if it is no id, it is still a field
		}
		e.Fields = append(e.Fields, events.Field{Name: name, Value: value})
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

func parseDecimal(text string, most uint64) (uint64, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 64)
	if err != nil || n > most {
		return 0, fmt.Errorf("%.40q is not a number from 0 to %d", text, most)
	}
	return n, nil
}

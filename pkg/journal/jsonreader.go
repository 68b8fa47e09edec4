package journal

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode/utf8"
)

// JSONReader reads what journalctl writes with -o json, json-seq, json-sse or
// json-pretty. It accepts a byte-order mark, UTF-16, CRLF and blank lines.
// Without --all, journalctl writes null for a large value: such a field is read
// as empty, and its entry is marked as damaged.
type JSONReader struct {
	lines lineReader
	cache Cache
	start int
	// pretty gathers an object that spans lines. held is a line read too early.
	pretty, held []byte
}

// NewJSONReader returns a reader of input, which it buffers.
func NewJSONReader(input io.Reader) *JSONReader { return &JSONReader{lines: newLineReader(input)} }

// Line returns the number of the line on which the last entry began.
func (j *JSONReader) Line() int { return j.start }

// Next implements [EntryReader].
func (j *JSONReader) Next(entry *Entry) error {
	object, err := j.nextObject()
	if err != nil && !errors.Is(err, errLongLine) {
		return err
	}
	if err == nil {
		text, _ := j.cache.keep(object)
		entry.reset()
		err = (&jsonParser{text: text, entry: entry}).object()
	}
	if err != nil {
		return &LineError{Line: j.start, Err: err}
	}
	return nil
}

func (j *JSONReader) nextObject() (line []byte, err error) {
	for len(line) == 0 {
		if line, j.held = j.held, nil; line == nil {
			line, err = j.lines.next()
		}
		if j.start = j.lines.number; err != nil {
			return nil, err
		}
		// A mark may recur where files were joined.
		line = bytes.TrimPrefix(bytes.TrimLeft(line, "\x1e\ufeff"), []byte("data: "))
		line = bytes.TrimSpace(line)
	}
	if string(line) != "{" {
		return line, nil
	}
	// In json-pretty, only an object's braces stand at the start of a line.
	for j.pretty = append(j.pretty[:0], '{'); line[0] != '}'; j.pretty = append(j.pretty, line...) {
		switch line, err = j.lines.next(); {
		case errors.Is(err, io.EOF):
			return j.pretty, nil
		case err != nil:
			return nil, err
		case line[0] == '{':
			j.held = line
			return j.pretty, nil
		case len(j.pretty)+len(line) > MaxEntrySize:
			return nil, errLongLine
		}
	}
	return j.pretty, nil
}

// jsonParser reads one object. Unlike encoding/json, it keeps the members'
// order, and does not replace bytes that are not UTF-8.
type jsonParser struct {
	text  string
	at    int
	entry *Entry
}

func (p *jsonParser) want(what string) error {
	if p.peek(); p.at == len(p.text) {
		return fmt.Errorf("JSON is cut short: want %s", what)
	}
	return fmt.Errorf("JSON has %.12q at byte %d: want %s", p.text[p.at:], p.at+1, what)
}

// peek returns the next byte that is not white space, or 0 at the end.
func (p *jsonParser) peek() byte {
	for ; p.at < len(p.text); p.at++ {
		if b := p.text[p.at]; b != ' ' && b != '\t' && b != '\r' && b != '\n' {
			return b
		}
	}
	return 0
}

func (p *jsonParser) take(b byte) bool {
	if p.peek() != b {
		return false
	}
	p.at++
	return true
}

// list calls item for each element, up to and including the closing byte.
func (p *jsonParser) list(closing byte, item func() error) error {
	for first := true; !p.take(closing); first = false {
		if !first && !p.take(',') {
			return p.want("a comma or " + string(closing))
		}
		if err := item(); err != nil {
			return err
		}
	}
	return nil
}

func (p *jsonParser) object() error {
	if !p.take('{') {
		return p.want("an object")
	}
	if err := p.list('}', p.member); err != nil {
		return err
	}
	if p.peek(); p.at < len(p.text) {
		return p.want("the end of the line")
	}
	if len(p.entry.Fields) == 0 && p.entry.Cursor == (Cursor{}) {
		return errors.New("the object has no fields")
	}
	return nil
}

func (p *jsonParser) member() error {
	name, err := p.quoted()
	if err != nil {
		return err
	}
	if !p.take(':') {
		return p.want("a colon")
	}
	add := func() error {
		value, err := p.value()
		if err != nil {
			return err
		}
		return p.entry.add(name, value)
	}
	start := p.at
	if p.take('[') {
		if b := p.peek(); b == '"' || b == '[' || b == 'n' {
			return p.list(']', add) // a repeated field
		}
	}
	p.at = start
	return add()
}

func (p *jsonParser) value() (string, error) {
	switch {
	case p.peek() == '"':
		return p.quoted()
	case p.take('['):
		var value []byte
		err := p.list(']', func() error {
			word := p.word()
			b, err := strconv.ParseUint(word, 10, 8)
			if err != nil {
				return p.want("a byte from 0 to 255")
			}
			value, p.at = append(value, byte(b)), p.at+len(word)
			return nil
		})
		return string(value), err
	}
	// Tools that rewrite journalctl's output turn some strings into numbers.
	word := p.word()
	if !json.Valid([]byte(word)) {
		return "", p.want("a string or an array")
	}
	if p.at += len(word); word == "null" {
		p.entry.Damaged = true
		return "", nil
	}
	return word, nil
}

// word returns the number or literal that comes next, without taking it.
func (p *jsonParser) word() string {
	p.peek()
	rest := p.text[p.at:]
	if end := strings.IndexAny(rest, ",]}[{\" \t\r\n"); end >= 0 {
		return rest[:end]
	}
	return rest
}

func (p *jsonParser) quoted() (string, error) {
	if !p.take('"') {
		return "", p.want("a string")
	}
	start, escaped := p.at, false
	for ; p.at < len(p.text) && p.text[p.at] != '"'; p.at++ {
		if p.text[p.at] == '\\' && p.at+1 < len(p.text) {
			escaped = true
			p.at++
		}
	}
	if p.at == len(p.text) {
		return "", p.want("a closing quote")
	}
	p.at++
	text := p.text[start : p.at-1]
	if !utf8.ValidString(text) {
		return "", fmt.Errorf("the string at byte %d is not UTF-8; save the file as UTF-8", start)
	}
	if !escaped {
		return text, nil
	}
	var plain string
	if err := json.Unmarshal([]byte(p.text[start-1:p.at]), &plain); err != nil {
		return "", fmt.Errorf("the string at byte %d: %w", start, err)
	}
	return plain, nil
}

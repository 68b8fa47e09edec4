package fezfile

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/fez"
)

// readSize keeps a delivery within source.MaxDeliverySize: the shortest line
// grows about fourfold as fields.
const readSize = 64 << 10

// batch is the memory of one delivery.
type batch struct {
	entries []source.Entry
	fields  []events.Field
	// The bad lines of a delivery make one loss, which describes the first.
	bad      uint64
	firstBad string
}

// isWhole reports whether a line that lacks its end is complete all the same.
func isWhole(line []byte) bool {
	line = bytes.Trim(line, padding)
	return bytes.HasSuffix(line, []byte("}")) && json.Valid(line)
}

// read delivers the next lines, and reports whether there were any. With last,
// the file will not grow, so an unfinished line is judged as it is.
func (f *follower) read(ctx context.Context, last bool) (bool, error) {
	p := &f.position
	tail := int(min(p.Offset, tailSize))
	text, err := f.current.after(p, readSize)
	lines := f.wholeLines(text[min(tail, len(text)):])
	// A long line goes in a delivery of its own.
	for size := readSize; err == nil && lines == 0 && len(text)-tail == size && size <= fez.MaxLineSize; {
		size = min(4*size, fez.MaxLineSize+1)
		if text, err = f.current.after(p, size); err == nil {
			lines = bytes.IndexByte(text[tail:], '\n') + 1
		}
	}
	if err != nil {
		return false, err
	}
	// At its start a file has no tail by which to notice that it was truncated.
	if p.Offset == 0 && f.current.identifyAgain() != p.File {
		return false, errChanged
	}
	if rest := text[tail:]; lines == 0 && (last || len(rest) > fez.MaxLineSize || isWhole(rest)) {
		lines = len(rest)
	}
	if lines == 0 {
		return false, f.current.damage()
	}
	f.batch = batch{entries: f.batch.entries[:0], fields: f.batch.fields[:0]}
	for line := range bytes.Lines(text[tail : tail+lines]) {
		f.parse(line)
	}
	if f.batch.bad > 0 {
		f.losses = append(f.losses, source.Loss{Reason: source.LossUnreadable, Count: f.batch.bad, Detail: f.batch.firstBad})
	}
	p.Offset += int64(lines)
	p.Tail = fingerprintOf(text[max(tail+lines-tailSize, 0) : tail+lines])
	return true, f.deliver(ctx, f.batch.entries)
}

// wholeLines returns how much of text can be consumed without seeing more.
func (f *follower) wholeLines(text []byte) int {
	if end := bytes.LastIndexByte(text, '\n'); end >= 0 {
		return end + 1
	}
	if f.position.Skipping {
		return len(text)
	}
	return len(text) - len(bytes.TrimLeft(text, "\x00"))
}

func (f *follower) parse(line []byte) {
	p, b := &f.position, &f.batch
	number, skipped, ended := p.Lines+1, p.Skipping, line[len(line)-1] == '\n'
	if ended {
		p.Lines++
	}
	p.Skipping = !ended && (skipped || len(line) > fez.MaxLineSize)
	if !p.Skipping {
		line = bytes.Trim(line, padding)
	}
	if skipped || len(line) == 0 {
		return
	}
	record, err := fez.ParseJSON(line)
	if err != nil {
		if b.bad++; b.bad == 1 {
			b.firstBad = fmt.Sprintf("%s line %d: %v; it starts %.200q", f.current.path, number, err, line)
		}
		return
	}
	if record.Time.IsZero() {
		record.Time = time.Now()
	}
	start := len(b.fields)
	b.fields = append(record.AppendFields(b.fields), events.Field{Name: "_TRANSPORT", Value: "fez-file"})
	b.entries = append(b.entries, source.Entry{Time: record.Time.UnixNano(), Fields: b.fields[start:len(b.fields):len(b.fields)]})
}

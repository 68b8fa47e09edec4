package render

import (
	"fmt"
	"io"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

// Format is a way to write events. It serves as a flag's value.
type Format string

// The formats.
const (
	Text Format = "text"
	// JSON is an entry's native object where it has one, and otherwise Events.
	JSON   Format = "json"
	Events Format = "events"
)

func (f *Format) String() string { return string(*f) }

// Type names the value in a command's help.
func (f *Format) Type() string { return "format" }

// Set takes a format's name.
func (f *Format) Set(name string) error {
	if format := Format(name); format != Text && format != JSON && format != Events {
		return fmt.Errorf("use %s, %s or %s", Text, JSON, Events)
	}
	*f = Format(name)
	return nil
}

// Append appends one line for e, whose record may be nil.
func (f *Format) Append(dst []byte, e *events.Event, record *chain.Record) []byte {
	if *f == Text {
		return AppendText(dst, e, record)
	}
	return AppendJSON(dst, e, record)
}

// flushSize is a pipe's capacity.
const flushSize = 64 << 10

// Buffer gathers whole lines, which are appended to Bytes with no copy between.
type Buffer struct {
	Out   io.Writer
	Bytes []byte
	err   error
}

// Spill flushes if enough has gathered.
func (b *Buffer) Spill() error {
	if len(b.Bytes) < flushSize {
		return b.err
	}
	return b.Flush()
}

// Flush writes what has gathered. After an error, it returns that error again.
func (b *Buffer) Flush() error {
	if b.err == nil && len(b.Bytes) > 0 {
		_, b.err = b.Out.Write(b.Bytes)
	}
	b.Bytes = b.Bytes[:0]
	return b.err
}

package journal

import (
	"fmt"
	"math"
	"strings"

	"github.com/auditline/auditline/pkg/events"
)

// Entry is one journal entry.
type Entry struct {
	Cursor Cursor
	// Fields are in the order read, without the address fields. The next read
	// into this Entry reuses the slice; the strings stay valid.
	Fields []events.Field
	// Damaged is set when a field is missing or partly wiped.
	Damaged bool
	// Altered is set when a field can be read but does not match its hash, as in
	// a file that was edited. journalctl shows such a field without a word.
	Altered bool
}

// Time returns the entry's wall-clock time in nanoseconds since the Unix epoch.
// It is 0 for an entry of a stream that gave none.
func (e *Entry) Time() int64 { return int64(min(e.Cursor.Realtime, math.MaxInt64/1000)) * 1000 }

// Get returns the first value of the named field.
func (e *Entry) Get(name string) (string, bool) {
	for _, field := range e.Fields {
		if field.Name == name {
			return field.Value, true
		}
	}
	return "", false
}

// EntryReader is a series of entries.
type EntryReader interface {
	// Next fills entry and returns nil, or returns io.EOF at the end. After a
	// *Damage or a *LineError there is no entry, and Next may be called again.
	Next(entry *Entry) error
}

// Damage says what could not be read from a file. It follows the file's last
// readable entry.
type Damage struct {
	File string
	// Offset and Cause describe the first fault.
	Offset uint64
	Cause  error
	// Lost counts the entries that the header promises and that were not found.
	Lost uint64
	// Incomplete counts the entries that were returned with Damaged set.
	Incomplete uint64
	// Recovered counts the entries that were found by scanning objects.
	Recovered uint64
}

// Error names the file, the first fault and the counts.
func (d *Damage) Error() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%s: damaged at offset %d: %v; entries lost: %d", d.File, d.Offset, d.Cause, d.Lost)
	if d.Incomplete > 0 {
		fmt.Fprintf(&text, ", read with missing or wiped fields: %d", d.Incomplete)
	}
	if d.Recovered > 0 {
		fmt.Fprintf(&text, ", recovered by scanning: %d", d.Recovered)
	}
	return text.String()
}

// Unwrap returns the cause.
func (d *Damage) Unwrap() error { return d.Cause }

// LineError reports an entry of a stream that was left out.
type LineError struct {
	// Line counts from 1.
	Line int
	Err  error
}

// Error names the line and the cause.
func (e *LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }

// Unwrap returns the cause.
func (e *LineError) Unwrap() error { return e.Err }

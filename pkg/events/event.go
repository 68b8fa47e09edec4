// Package events defines auditline's event, its one canonical encoding,
// compressed batches of events, and sets of sequence numbers.
//
// All text is held in strings that may contain any bytes. A decoded event
// shares memory with its encoding, so decoding allocates nothing per event.
package events

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Limits on one event. They are part of the encoding's version 1.
const (
	// MaxEventSize bounds the canonical encoding.
	MaxEventSize = 16 << 20
	// MaxFields bounds the fields. journald takes 1,024 from a sender.
	MaxFields = 4096
	// MaxSummarySize bounds each of actor, action and target.
	MaxSummarySize = 64 << 10
	// MaxHostSize bounds a host name.
	MaxHostSize = 1024
	// MaxLogID keeps log ids exact in JSON numbers.
	MaxLogID = 1<<53 - 1
	// MaxSeq is the largest number that Apache ACE's peers can hold.
	MaxSeq = 1<<63 - 1
)

// Types of the events that auditline makes. Lower numbers are Apache ACE's.
const (
	TypeJournal int32 = 10000 // a journal entry
	TypeFez     int32 = 10001 // a fez audit record
	TypeLoss    int32 = 10002 // events were, or may have been, lost
	TypeNotice  int32 = 10003 // auditline reports on itself
	TypeRecord  int32 = 10004 // imported from RECORDSTREAM or AUDTRAIL
)

// ErrInvalid is wrapped by every error about an event's content or encoding.
var ErrInvalid = errors.New("invalid event")

// Log names one numbered series of events from one host.
type Log struct {
	Host string
	ID   uint64
}

// String quotes the host, so the result is safe to print.
func (l Log) String() string { return fmt.Sprintf("%q/%d", l.Host, l.ID) }

// Compare orders logs by host, then id.
func (l Log) Compare(other Log) int {
	return cmp.Or(strings.Compare(l.Host, other.Host), cmp.Compare(l.ID, other.ID))
}

// Validate reports whether the host and id are within their limits.
func (l Log) Validate() error {
	if l.Host == "" || len(l.Host) > MaxHostSize {
		return fmt.Errorf("%w: host has %d bytes, want 1 to %d", ErrInvalid, len(l.Host), MaxHostSize)
	}
	if l.ID == 0 || l.ID > MaxLogID {
		return fmt.Errorf("%w: log id is %d, want 1 to %d", ErrInvalid, l.ID, uint64(MaxLogID))
	}
	return nil
}

// Field is a name with a value. The value may be empty or binary.
type Field struct {
	Name  string
	Value string
}

// Event says who did what, where and when.
type Event struct {
	Host  string
	LogID uint64
	// Seq counts from 1 and is given at the origin.
	Seq uint64
	// Time is in nanoseconds since the Unix epoch, and not negative.
	Time    int64
	Type    int32
	Actor   string
	Action  string
	Target  string
	Outcome Outcome
	// Fields are sorted by name. Repeated names keep the order they came in.
	Fields []Field
}

// Log returns the log that e belongs to.
func (e *Event) Log() Log { return Log{Host: e.Host, ID: e.LogID} }

// Get returns the first value of the named field. The fields must be sorted.
func (e *Event) Get(name string) (string, bool) {
	i, found := slices.BinarySearchFunc(e.Fields, name, func(f Field, name string) int {
		return strings.Compare(f.Name, name)
	})
	if !found {
		return "", false
	}
	return e.Fields[i].Value, true
}

// Value is Get for callers to whom a missing field and an empty one are alike.
func (e *Event) Value(name string) string {
	value, _ := e.Get(name)
	return value
}

// SortFields puts fields in canonical order.
func SortFields(fields []Field) {
	slices.SortStableFunc(fields, func(a, b Field) int { return strings.Compare(a.Name, b.Name) })
}

// Validate reports why e cannot be encoded, apart from its total size.
func (e *Event) Validate() error {
	if err := e.Log().Validate(); err != nil {
		return err
	}
	switch {
	case e.Seq == 0 || e.Seq > MaxSeq:
		return fmt.Errorf("%w: seq is %d, want 1 to %d", ErrInvalid, e.Seq, uint64(MaxSeq))
	case e.Time < 0:
		return fmt.Errorf("%w: time is before 1970", ErrInvalid)
	case !e.Outcome.Valid():
		return fmt.Errorf("%w: outcome is %d, want 0 to 3", ErrInvalid, e.Outcome)
	case max(len(e.Actor), len(e.Action), len(e.Target)) > MaxSummarySize:
		return fmt.Errorf("%w: actor, action or target is over the limit of %d bytes", ErrInvalid, MaxSummarySize)
	case len(e.Fields) > MaxFields:
		return fmt.Errorf("%w: %d fields, over the limit of %d", ErrInvalid, len(e.Fields), MaxFields)
	}
	for i := 1; i < len(e.Fields); i++ {
		if e.Fields[i].Name < e.Fields[i-1].Name {
			return fmt.Errorf("%w: fields are not sorted by name; call SortFields", ErrInvalid)
		}
	}
	return nil
}

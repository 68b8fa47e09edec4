// Package chain turns events into hash-linked records. Everything here is a
// pure function of the events, so every stage and site computes the same bytes.
package chain

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
	"unicode/utf8"
	"unsafe"

	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

// DigestMark separates an event's target from its digest in an AUDTRAIL record.
const DigestMark = "#sha256:"

// Link is the end of a chain: all that is needed to add the next record.
// The zero value is an empty chain.
type Link struct {
	// Next is the next record's id, and so the number of records.
	Next      uint64
	Hash      codec.Hash
	Timestamp uint64
}

// Record is an event in its place in a chain.
type Record struct {
	ID, Timestamp uint64
	// Digest is the SHA-256 of Body.
	PrevHash, Hash, Digest codec.Hash
	// Body is the event's canonical encoding.
	Body string
}

// Span is consecutive records of one log.
type Span struct {
	Log     events.Log
	Records []Record
}

// Before returns the link that r follows, with a timestamp that reproduces r's.
func (r *Record) Before() Link {
	return Link{Next: r.ID, Hash: r.PrevHash, Timestamp: max(r.Timestamp, 1) - 1}
}

// After returns the link that r ends.
func (r *Record) After() Link { return Link{Next: r.ID + 1, Hash: r.Hash, Timestamp: r.Timestamp} }

// Add chains event, whose canonical encoding is body, and moves the link on.
func (l *Link) Add(event *events.Event, body string) Record {
	record := Record{ID: l.Next, Timestamp: uint64(event.Time), PrevHash: l.Hash, Digest: events.Digest(body), Body: body}
	if l.Next > 0 {
		record.Timestamp = max(record.Timestamp, l.Timestamp+1)
	}
	var targetSpace [256]byte
	var preimageSpace [512]byte
	trail := record.Trail(event, targetSpace[:0])
	record.Hash = sha256.Sum256(trail.AppendPreimage(preimageSpace[:0]))
	*l = record.After()
	return record
}

// Trail returns the AUDTRAIL form of r, whose decoded body is event. Its target
// is built in scratch, which may be nil, and is valid until scratch is reused.
func (r *Record) Trail(event *events.Event, scratch []byte) codec.Record {
	target := append(append(scratch[:0], recordText(event.Target)...), DigestMark...)
	target = hex.AppendEncode(target, r.Digest[:])
	return codec.Record{
		ID: r.ID, Timestamp: r.Timestamp, Outcome: event.Outcome, PrevHash: r.PrevHash, Hash: r.Hash,
		Actor:  recordText(event.Actor),
		Action: recordText(event.Action),
		Target: unsafe.String(unsafe.SliceData(target), len(target)),
	}
}

// recordText writes the bytes that AUDTRAIL cannot hold as \xNN. The result
// need not be reversible, because the digest covers the original.
func recordText(text string) string {
	if strings.IndexByte(text, 0x1f) < 0 && utf8.ValidString(text) {
		return text
	}
	var escaped []byte
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if r == 0x1f || r == utf8.RuneError && size == 1 {
			escaped = fmt.Appendf(escaped, `\x%02x`, text[0])
		} else {
			escaped = append(escaped, text[:size]...)
		}
		text = text[size:]
	}
	return string(escaped)
}

// Expand chains all of batch after start.
func Expand(start Link, batch events.Batch) (Span, error) {
	if err := batch.Validate(); err != nil {
		return Span{}, err
	}
	span := Span{Log: batch.Log, Records: make([]Record, 0, batch.Count)}
	err := batch.Each(func(event *events.Event, body string) error {
		span.Records = append(span.Records, start.Add(event, body))
		return nil
	})
	return span, err
}

// Pack compresses the bodies of the span's records into a batch.
func (s Span) Pack() events.Batch {
	var encoded []byte
	for i := range s.Records {
		encoded = append(encoded, s.Records[i].Body...)
	}
	return events.Pack(s.Log, len(s.Records), encoded)
}

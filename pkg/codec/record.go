// Package codec reads, writes and checks AUDTRAIL version 1, the hash-chained
// file format of the Rust crate audit-trail.
package codec

import (
	"encoding/binary"
	"encoding/hex"

	"github.com/auditline/auditline/pkg/events"
)

// separator joins the parts of a record for hashing, so no text may hold it.
const separator = 0x1f

// Hash is a record's SHA-256 or BLAKE3 hash.
type Hash [32]byte

// String returns the hash in lower-case hex.
func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// Record is one entry of a chain.
type Record struct {
	// ID counts from 0.
	ID uint64
	// Timestamp is in nanoseconds since the Unix epoch, and rises strictly.
	Timestamp uint64
	Outcome   events.Outcome
	PrevHash  Hash
	Hash      Hash
	Actor     string
	Action    string
	Target    string
}

// AppendPreimage appends the bytes that the record's hash is taken over.
func (r *Record) AppendPreimage(dst []byte) []byte {
	dst = append(binary.BigEndian.AppendUint64(dst, r.ID), separator)
	dst = append(binary.BigEndian.AppendUint64(dst, r.Timestamp), separator)
	dst = append(append(dst, r.Actor...), separator)
	dst = append(append(dst, r.Action...), separator)
	dst = append(append(dst, r.Target...), separator)
	dst = append(dst, byte(r.Outcome), separator)
	return append(dst, r.PrevHash[:]...)
}

package follow

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/auditline/auditline/internal/wire"
	"github.com/auditline/auditline/pkg/journal"
)

// The limit leaves room for some 20,000 series. One takes about 45 bytes.
var positionFormat = wire.Format[position]{Letter: 'J', Version: 1, Limit: 1 << 20}

// position is all that a restart needs. It is stored with the entries that it covers.
type position struct {
	// Since is the time of the first start, in microseconds, until what was there
	// then has been read. Holes among older entries are not ours to report.
	Since uint64 `msgpack:"since,omitempty"`
	// Marks and Lanes are in the order in which they were made.
	Marks []*mark `msgpack:"marks"`
	Lanes []*lane `msgpack:"lanes"`
	// Reported names the unreadable files that have had their loss event.
	Reported []uint64 `msgpack:"reported,omitempty"`
}

// mark says how far a series has been read.
type mark struct {
	_msgpack struct{} `msgpack:",as_array"` //nolint:unused // sets the encoding

	Series uint64
	Root   uint32
	// File is the file that is being read, Head its first seqnum, and Lost the
	// entries that have been reported as missing from it.
	File       uint64
	Head, Lost uint64
	// Last is the last seqnum that is accounted for, and Entry the last entry's fingerprint.
	Last  uint64
	Entry uint32
	// Open is set while journald may add to a system series.
	Open bool
}

// lane is what one journald wrote below one root during one boot, as far as it has been read.
type lane struct {
	_msgpack struct{} `msgpack:",as_array"` //nolint:unused // sets the encoding

	Writer  uint32
	Boot    uint64
	Root    uint32
	Runtime bool
	// Seqnum is that of the last entry, in whichever file.
	Seqnum uint64
	// The system journal has been read from the monotonic time First to Last,
	// and Ties of its entries have the time Last.
	First, Last, Ties uint64
}

func decodePosition(data []byte) (position, error) {
	p, err := positionFormat.Decode(data)
	if err != nil {
		return position{}, err
	}
	if hasNil(p.Marks) || hasNil(p.Lanes) {
		return position{}, fmt.Errorf("%w: a list holds nil", wire.ErrMalformed)
	}
	return p, nil
}

func hasNil[T mark | lane](list []*T) bool {
	for _, item := range list {
		if item == nil {
			return true
		}
	}
	return false
}

// digest shortens names for the position. It is part of the format.
func digest(parts ...string) uint64 {
	hash := sha256.New()
	for _, part := range parts {
		_, _ = io.WriteString(hash, part+"\x00") // a hash takes every write
	}
	return binary.BigEndian.Uint64(hash.Sum(nil))
}

// short is enough of a random id to tell it from a host's others.
func short(id journal.ID) uint64 {
	return binary.BigEndian.Uint64(id[:]) ^ binary.BigEndian.Uint64(id[8:])
}

// fingerprint is the same for an entry and for journald's second try at writing it.
func fingerprint(c *journal.Cursor) uint32 {
	const mixer = 0x9e3779b97f4a7c15
	return uint32(((c.XorHash^c.Monotonic)*mixer + c.Realtime) * mixer >> 32)
}

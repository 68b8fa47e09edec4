package journal

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
)

// ID is one of systemd's 128-bit ids.
type ID [16]byte

// ParseID reads 32 hex digits.
func ParseID(text string) (ID, error) {
	var id ID
	if len(text) == hex.EncodedLen(len(id)) {
		if _, err := hex.Decode(id[:], []byte(text)); err == nil {
			return id, nil
		}
	}
	return ID{}, fmt.Errorf("%.40q is not 32 hex digits", text)
}

// String returns 32 lower-case hex digits.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// IsZero reports whether the id is unset.
func (id ID) IsZero() bool { return id == ID{} }

// Cursor says where an entry stands.
type Cursor struct {
	// SeqnumID names the series in which Seqnum counts. It is zero for an
	// entry of a stream that gave no cursor.
	SeqnumID ID
	Seqnum   uint64
	BootID   ID
	// Monotonic is in microseconds since the boot.
	Monotonic uint64
	// Realtime is in microseconds since the Unix epoch.
	Realtime uint64
	// XorHash depends on the fields alone, so an entry's copies share it.
	XorHash uint64
}

// ParseCursor reads a whole cursor, as journalctl prints it.
func ParseCursor(text string) (Cursor, error) {
	var c Cursor
	const keys = "sibmtx"
	var found [len(keys)]bool
	for part := range strings.SplitSeq(text, ";") {
		if len(part) < 2 || part[1] != '=' {
			return Cursor{}, fmt.Errorf("cursor: %.40q is not of the form k=value", part)
		}
		var err error
		switch value := part[2:]; part[0] {
		case 's':
			c.SeqnumID, err = ParseID(value)
		case 'i':
			c.Seqnum, err = parseHex(value)
		case 'b':
			c.BootID, err = ParseID(value)
		case 'm':
			c.Monotonic, err = parseHex(value)
		case 't':
			c.Realtime, err = parseHex(value)
		case 'x':
			c.XorHash, err = parseHex(value)
		default:
			continue // as systemd does: early versions had more keys
		}
		if err != nil {
			return Cursor{}, fmt.Errorf("cursor: %s%w", part[:2], err)
		}
		found[strings.IndexByte(keys, part[0])] = true
	}
	for i, ok := range found {
		if !ok {
			return Cursor{}, fmt.Errorf("cursor: %c= is missing", keys[i])
		}
	}
	return c, nil
}

func parseHex(text string) (uint64, error) {
	n, err := strconv.ParseUint(text, 16, 64)
	if err != nil {
		return 0, fmt.Errorf("%.40q is not a 64-bit hex number", text)
	}
	return n, nil
}

// Append appends the cursor's text to dst.
func (c Cursor) Append(dst []byte) []byte {
	dst = hex.AppendEncode(append(dst, "s="...), c.SeqnumID[:])
	dst = strconv.AppendUint(append(dst, ";i="...), c.Seqnum, 16)
	dst = hex.AppendEncode(append(dst, ";b="...), c.BootID[:])
	dst = strconv.AppendUint(append(dst, ";m="...), c.Monotonic, 16)
	dst = strconv.AppendUint(append(dst, ";t="...), c.Realtime, 16)
	return strconv.AppendUint(append(dst, ";x="...), c.XorHash, 16)
}

// String returns the text that journalctl prints as __CURSOR.
func (c Cursor) String() string {
	var buffer [160]byte
	return string(c.Append(buffer[:0]))
}

// Compare orders entries as journalctl does: by seqnum within a series, else
// by monotonic time within a boot, else by the wall clock. It returns 0 for
// copies of one entry. Where a clock was set back it is not transitive.
func (c Cursor) Compare(other Cursor) int {
	if c.SeqnumID == other.SeqnumID && c.Seqnum != other.Seqnum {
		return cmp.Compare(c.Seqnum, other.Seqnum)
	}
	if c.BootID == other.BootID && c.Monotonic != other.Monotonic {
		return cmp.Compare(c.Monotonic, other.Monotonic)
	}
	return cmp.Or(cmp.Compare(c.Realtime, other.Realtime), cmp.Compare(c.XorHash, other.XorHash))
}

package codec

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/auditline/auditline/pkg/events"
)

const (
	// Magic starts every AUDTRAIL file.
	Magic = "AUDTRAIL"
	// HeaderSize is the size of a file's header.
	HeaderSize = 16
	// MaxFrameSize bounds a frame's body. The format allows 4 GiB; this is the
	// size of auditline's largest event.
	MaxFrameSize = events.MaxEventSize

	version    = 1
	lengthSize = 4
	// A body starts with id, timestamp, outcome and two hashes.
	fixedSize   = 8 + 8 + 1 + 2*len(Hash{})
	minBodySize = fixedSize + 3*lengthSize
)

// Every error about a file's content wraps one of these.
var (
	// ErrTruncated means that the data ends inside a header or frame.
	ErrTruncated = errors.New("truncated")
	// ErrMalformed means that a header, frame or record breaks the format.
	ErrMalformed = errors.New("malformed")
	// ErrBrokenChain means that a well-formed record does not belong where it is.
	ErrBrokenChain = errors.New("broken chain")
)

// AppendHeader appends a file's header to dst.
func AppendHeader(dst []byte) []byte {
	return append(append(dst, Magic...), version, 0, 0, 0, 0, 0, 0, 0)
}

// CheckHeader checks the header at the start of src.
func CheckHeader(src []byte) error {
	want := AppendHeader(make([]byte, 0, HeaderSize))
	src = src[:min(len(src), HeaderSize)]
	switch {
	case bytes.Equal(src, want):
		return nil
	case bytes.HasPrefix(want, src):
		return fmt.Errorf("%w: the header has %d of its %d bytes", ErrTruncated, len(src), HeaderSize)
	case !bytes.HasPrefix(src, []byte(Magic)):
		return fmt.Errorf("%w: the file does not start with %s", ErrMalformed, Magic)
	case src[len(Magic)] != version:
		return fmt.Errorf("%w: AUDTRAIL version %d is not known to this release", ErrMalformed, src[len(Magic)])
	}
	return fmt.Errorf("%w: the header's reserved bytes are not zero", ErrMalformed)
}

func (r *Record) bodySize() int { return minBodySize + len(r.Actor) + len(r.Action) + len(r.Target) }

func (r *Record) validate() error {
	if !r.Outcome.Valid() {
		return fmt.Errorf("%w: outcome is %d, want 0 to 3", ErrMalformed, r.Outcome)
	}
	if size := r.bodySize(); size > MaxFrameSize {
		return errFrameSize(uint64(size))
	}
	for _, text := range [...]string{r.Actor, r.Action, r.Target} {
		if strings.IndexByte(text, separator) >= 0 {
			return fmt.Errorf("%w: a text holds the separator byte 0x1f", ErrMalformed)
		}
		if !utf8.ValidString(text) {
			return fmt.Errorf("%w: a text is not UTF-8", ErrMalformed)
		}
	}
	return nil
}

func errFrameSize(size uint64) error {
	return fmt.Errorf("%w: frame of %d bytes, want %d to %d", ErrMalformed, size, minBodySize, MaxFrameSize)
}

// AppendFrame appends r's frame to dst. It refuses an unknown outcome, and text
// that holds 0x1f or is not UTF-8. On error dst is returned as it was.
func AppendFrame(dst []byte, r *Record) ([]byte, error) {
	if err := r.validate(); err != nil {
		return dst, err
	}
	dst = binary.BigEndian.AppendUint32(dst, uint32(r.bodySize()))
	dst = binary.BigEndian.AppendUint64(dst, r.ID)
	dst = binary.BigEndian.AppendUint64(dst, r.Timestamp)
	dst = append(append(append(dst, byte(r.Outcome)), r.PrevHash[:]...), r.Hash[:]...)
	for _, text := range [...]string{r.Actor, r.Action, r.Target} {
		dst = append(binary.BigEndian.AppendUint32(dst, uint32(len(text))), text...)
	}
	return dst, nil
}

// frameSize returns the size of the frame that starts src, with its length.
func frameSize(src []byte) (int, error) {
	if len(src) < lengthSize {
		return 0, fmt.Errorf("%w: a frame's length has %d of its %d bytes", ErrTruncated, len(src), lengthSize)
	}
	size := binary.BigEndian.Uint32(src)
	if size < uint32(minBodySize) || size > MaxFrameSize {
		return 0, errFrameSize(uint64(size))
	}
	return lengthSize + int(size), nil
}

// DecodeFrame reads the frame at the start of src, and returns its record and
// the bytes it used. The record shares no memory with src.
func DecodeFrame(src []byte) (Record, int, error) {
	size, err := frameSize(src)
	if err != nil {
		return Record{}, 0, err
	}
	if len(src) < size {
		return Record{}, 0, fmt.Errorf("%w: a frame has %d of its %d bytes", ErrTruncated, len(src), size)
	}
	body := src[lengthSize:size]
	r := Record{
		ID: binary.BigEndian.Uint64(body), Timestamp: binary.BigEndian.Uint64(body[8:]),
		Outcome: events.Outcome(body[16]), PrevHash: Hash(body[17:]), Hash: Hash(body[49:]),
	}
	rest := string(body[fixedSize:])
	for _, text := range [...]*string{&r.Actor, &r.Action, &r.Target} {
		if len(rest) < lengthSize {
			return Record{}, 0, errOverrun
		}
		n := uint64(binary.BigEndian.Uint32([]byte(rest[:lengthSize])))
		if rest = rest[lengthSize:]; n > uint64(len(rest)) {
			return Record{}, 0, errOverrun
		}
		*text, rest = rest[:n], rest[n:]
	}
	if rest != "" {
		return Record{}, 0, fmt.Errorf("%w: %d bytes follow the frame's last text", ErrMalformed, len(rest))
	}
	if err := r.validate(); err != nil {
		return Record{}, 0, err
	}
	return r, size, nil
}

var errOverrun = fmt.Errorf("%w: a text runs past the end of its frame", ErrMalformed)

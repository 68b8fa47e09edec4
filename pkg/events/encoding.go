package events

import (
	"crypto/sha256"
	"fmt"
	"math"
	"slices"
	"unsafe"
)

// EncodingVersion is the first element of every encoded event.
const EncodingVersion = 1

const encodedElements = 11

// Append appends e's canonical encoding to dst: the msgpack array
//
//	[1, host, log id, seq, time, type, actor, action, target, outcome, [name, value, ...]]
//
// with all text as bin, and every number and length in its shortest form.
// On error dst is returned as it was.
func (e *Event) Append(dst []byte) ([]byte, error) {
	if err := e.Validate(); err != nil {
		return dst, err
	}
	text := len(e.Host) + len(e.Actor) + len(e.Action) + len(e.Target)
	for i := range e.Fields {
		text += len(e.Fields[i].Name) + len(e.Fields[i].Value)
	}
	if text > MaxEventSize {
		return dst, errTooLarge(text)
	}
	out := slices.Grow(dst, text+10*len(e.Fields)+64)
	out = appendArray(out, encodedElements)
	out = appendUint(out, EncodingVersion)
	out = appendBin(out, e.Host)
	out = appendUint(out, e.LogID)
	out = appendUint(out, e.Seq)
	out = appendUint(out, uint64(e.Time))
	out = appendInt32(out, e.Type)
	out = appendBin(out, e.Actor)
	out = appendBin(out, e.Action)
	out = appendBin(out, e.Target)
	out = appendUint(out, uint64(e.Outcome))
	out = appendArray(out, 2*len(e.Fields))
	for i := range e.Fields {
		out = appendBin(appendBin(out, e.Fields[i].Name), e.Fields[i].Value)
	}
	if size := len(out) - len(dst); size > MaxEventSize {
		return dst, errTooLarge(size)
	}
	return out, nil
}

func errTooLarge(size int) error {
	return fmt.Errorf("%w: %d bytes, over the limit of %d", ErrInvalid, size, MaxEventSize)
}

// Decode reads the event at the start of src into e and returns the bytes it
// used. It accepts the canonical encoding only, which nests two levels deep.
// e's text points into src, and e.Fields is overwritten in place.
func (e *Event) Decode(src string) (int, error) {
	r := reader{src: src}
	elements, version := r.array(), r.uint()
	if r.problem == "" && version != EncodingVersion {
		return 0, fmt.Errorf("%w: encoding version %d is not known to this release; upgrade auditline", ErrInvalid, version)
	}
	r.require(elements == encodedElements, "wrong number of elements")
	e.Host = r.bin()
	e.LogID = r.uint()
	e.Seq = r.uint()
	e.Time = int64(r.uint())
	e.Type = r.int32()
	e.Actor = r.bin()
	e.Action = r.bin()
	e.Target = r.bin()
	e.Outcome = Outcome(min(r.uint(), math.MaxUint8))
	texts := r.array()
	r.require(texts%2 == 0, "a field has no value")
	r.require(texts <= 2*MaxFields, "too many fields")
	if r.problem == "" {
		e.Fields = slices.Grow(e.Fields[:0], texts/2)[:texts/2]
		r.fields(e.Fields)
	}
	if r.problem != "" {
		return 0, fmt.Errorf("%w: %s at byte %d", ErrInvalid, r.problem, r.problemAt)
	}
	if r.pos > MaxEventSize {
		return 0, errTooLarge(r.pos)
	}
	return r.pos, e.Validate()
}

// Digest returns the SHA-256 of one event's canonical encoding.
func Digest(encoded string) [sha256.Size]byte {
	// The hash only reads, so the string need not be copied.
	return sha256.Sum256(unsafe.Slice(unsafe.StringData(encoded), len(encoded)))
}

// Package flowrecord reads and writes RECORDSTREAM, the typed record format of
// Fox-IT's flow.record and its tool rdump.
//
// A stream is a series of frames, each a 32-bit length and one msgpack value.
// A [Descriptor] names a kind of record and types its fields; a [Record] holds
// one [Value] for each of them. [Reader] and [Writer] keep track of descriptors,
// so their users deal in records only.
package flowrecord

import "errors"

// Header is the first frame of every stream, before compression.
const Header = "\x00\x00\x00\x0f\xc4\x0d" + magic

const magic = "RECORDSTREAM\n"

// Limits on a stream. The format has none; these bound a reader's memory, and
// the writer keeps to them so that what it writes can be read.
const (
	// MaxFrameSize bounds one record. It is four times auditline's largest event.
	MaxFrameSize = 64 << 20
	// MaxValues bounds the values in one frame, those in lists and maps included.
	MaxValues = 1 << 21
	// MaxDepth bounds how deep lists, maps and records nest within a record.
	MaxDepth = 32
	// MaxIntSize bounds an integer, in bytes. Python refuses to print much longer ones.
	MaxIntSize = 1024
	// MaxDescriptorsSize bounds the encodings of a stream's distinct descriptors together.
	MaxDescriptorsSize = 8 << 20
	// MaxWindowSize bounds a zstd stream's window, as the zstd tool does by default.
	MaxWindowSize = 128 << 20
)

// The errors of this package wrap one of these, unless they come from the
// underlying reader or writer, or from a decompressor.
var (
	// ErrNotStream means that the input does not start with Header.
	ErrNotStream = errors.New("not a RECORDSTREAM file")
	// ErrTruncated means that the input ends within a frame.
	ErrTruncated = errors.New("truncated")
	// ErrMalformed means that a frame, descriptor or value breaks the format's rules.
	ErrMalformed = errors.New("malformed")
	// ErrLimit means that one of the limits above was passed.
	ErrLimit = errors.New("over a limit")
)

// extType is the msgpack extension around [pack kind, data].
const extType = 0x0e

const (
	packRecord     = 0x01
	packDescriptor = 0x02
	packFieldType  = 0x03
	packDatetime   = 0x10
	packVarint     = 0x11
	packGrouped    = 0x12
)

const (
	lengthSize = 4
	// _source, _classification, _generated and _version follow the declared values.
	reservedValues = 4
	recordVersion  = 1
)

package events

import (
	"encoding/binary"
	"math"
)

// The subset of msgpack that events use. General decoders accept longer forms
// of the same value and copy text; a canonical, allocation-free one cannot.
const (
	codeFixArray = 0x90
	codeBin8     = 0xc4
	codeBin16    = 0xc5
	codeBin32    = 0xc6
	codeUint8    = 0xcc
	codeUint16   = 0xcd
	codeUint32   = 0xce
	codeUint64   = 0xcf
	codeInt8     = 0xd0
	codeInt16    = 0xd1
	codeInt32    = 0xd2
	codeArray16  = 0xdc
	codeNegative = 0xe0
)

func appendUint(dst []byte, v uint64) []byte {
	switch {
	case v <= math.MaxInt8:
		return append(dst, byte(v))
	case v <= math.MaxUint8:
		return append(dst, codeUint8, byte(v))
	case v <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(dst, codeUint16), uint16(v))
	case v <= math.MaxUint32:
		return binary.BigEndian.AppendUint32(append(dst, codeUint32), uint32(v))
	}
	return binary.BigEndian.AppendUint64(append(dst, codeUint64), v)
}

func appendInt32(dst []byte, v int32) []byte {
	switch {
	case v >= 0:
		return appendUint(dst, uint64(v))
	case v >= -32:
		return append(dst, byte(v))
	case v >= math.MinInt8:
		return append(dst, codeInt8, byte(v))
	case v >= math.MinInt16:
		return binary.BigEndian.AppendUint16(append(dst, codeInt16), uint16(v))
	}
	return binary.BigEndian.AppendUint32(append(dst, codeInt32), uint32(v))
}

func appendArray(dst []byte, n int) []byte {
	if n < 16 {
		return append(dst, codeFixArray|byte(n))
	}
	return binary.BigEndian.AppendUint16(append(dst, codeArray16), uint16(n))
}

func appendBin(dst []byte, s string) []byte {
	switch n := len(s); {
	case n <= math.MaxUint8:
		dst = append(dst, codeBin8, byte(n))
	case n <= math.MaxUint16:
		dst = binary.BigEndian.AppendUint16(append(dst, codeBin16), uint16(n))
	default:
		dst = binary.BigEndian.AppendUint32(append(dst, codeBin32), uint32(n))
	}
	return append(dst, s...)
}

// reader keeps its first problem, so callers check once at the end.
type reader struct {
	src       string
	pos       int
	problem   string
	problemAt int
}

func (r *reader) require(ok bool, problem string) {
	if !ok && r.problem == "" {
		r.problem, r.problemAt = problem, r.pos
	}
}

func (r *reader) take(n uint64) string {
	if n > uint64(len(r.src)-r.pos) {
		r.require(false, "truncated")
		return ""
	}
	r.pos += int(n)
	return r.src[r.pos-int(n) : r.pos]
}

// number reads a big-endian number that must be at least smallest.
func (r *reader) number(width, smallest uint64) uint64 {
	var v uint64
	for _, b := range []byte(r.take(width)) {
		v = v<<8 | uint64(b)
	}
	r.require(v >= smallest, "not in shortest form")
	return v
}

func (r *reader) uint() uint64 {
	switch code := r.number(1, 0); code {
	case codeUint8:
		return r.number(1, 1<<7)
	case codeUint16:
		return r.number(2, 1<<8)
	case codeUint32:
		return r.number(4, 1<<16)
	case codeUint64:
		return r.number(8, 1<<32)
	default:
		r.require(code <= math.MaxInt8, "expected an unsigned integer")
		return code
	}
}

func (r *reader) int32() int32 {
	start := r.pos
	var v int32
	switch code := r.number(1, 0); {
	case code <= math.MaxInt8 || code >= codeNegative:
		return int32(int8(code))
	case code == codeInt8:
		v = int32(int8(r.number(1, 0)))
	case code == codeInt16:
		v = int32(int16(r.number(2, 0)))
	case code == codeInt32:
		v = int32(r.number(4, 0))
	default:
		r.pos = start
		wide := r.uint()
		r.require(wide <= math.MaxInt32, "integer out of range")
		return int32(wide)
	}
	var canonical [5]byte
	r.require(string(appendInt32(canonical[:0], v)) == r.src[start:r.pos], "not in shortest form")
	return v
}

func (r *reader) array() int {
	code := r.number(1, 0)
	if code == codeArray16 {
		return int(r.number(2, 16))
	}
	r.require(code&0xf0 == codeFixArray, "expected an array")
	return int(code & 0x0f)
}

// fields is where decoding spends its time, so short texts are read in line.
func (r *reader) fields(fields []Field) {
	rest := r.src[r.pos:]
	for i := range fields {
		if len(rest) >= 2 && rest[0] == codeBin8 {
			if value := 4 + int(rest[1]); value <= len(rest) && rest[value-2] == codeBin8 {
				if end := value + int(rest[value-1]); end <= len(rest) {
					fields[i], rest = Field{Name: rest[2 : value-2], Value: rest[value:end]}, rest[end:]
					continue
				}
			}
		}
		r.pos = len(r.src) - len(rest)
		fields[i] = Field{Name: r.bin(), Value: r.bin()}
		rest = r.src[r.pos:]
	}
	r.pos = len(r.src) - len(rest)
}

func (r *reader) bin() string {
	if rest := r.src[r.pos:]; len(rest) >= 2 && rest[0] == codeBin8 {
		if end := 2 + int(rest[1]); end <= len(rest) {
			r.pos += end
			return rest[2:end]
		}
	}
	switch r.number(1, 0) {
	case codeBin8:
		return r.take(r.number(1, 0))
	case codeBin16:
		return r.take(r.number(2, 1<<8))
	case codeBin32:
		return r.take(r.number(4, 1<<16))
	}
	r.require(false, "expected bin")
	return ""
}

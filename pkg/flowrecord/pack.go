package flowrecord

import (
	"encoding/binary"
	"math"
	"math/bits"
	"slices"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// Every number and length is written in its shortest form, as flow.record does.

// appendSized appends n after one of three codes, of which code16 takes 16 bits
// and its neighbours 8 and 32. Arrays and maps have no 8-bit form.
func appendSized(dst []byte, code16 byte, has8 bool, n uint64) []byte {
	switch {
	case n <= math.MaxUint8 && has8:
		return append(dst, code16-1, byte(n))
	case n <= math.MaxUint16:
		return append(dst, code16, byte(n>>8), byte(n))
	}
	return binary.BigEndian.AppendUint32(append(dst, code16+1), uint32(n))
}

func appendUint(dst []byte, n uint64) []byte {
	switch {
	case n <= math.MaxInt8:
		return append(dst, byte(n))
	case n <= math.MaxUint32:
		return appendSized(dst, msgpcode.Uint16, true, n)
	}
	return binary.BigEndian.AppendUint64(append(dst, msgpcode.Uint64), n)
}

func appendNegative(dst []byte, n int64) []byte {
	switch {
	case n >= -32:
		return append(dst, byte(n))
	case n >= math.MinInt8:
		return append(dst, msgpcode.Int8, byte(n))
	case n >= math.MinInt16:
		return binary.BigEndian.AppendUint16(append(dst, msgpcode.Int16), uint16(n))
	case n >= math.MinInt32:
		return binary.BigEndian.AppendUint32(append(dst, msgpcode.Int32), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(dst, msgpcode.Int64), uint64(n))
}

func appendBool(dst []byte, b bool) []byte {
	if b {
		return append(dst, msgpcode.True)
	}
	return append(dst, msgpcode.False)
}

func appendString(dst []byte, s string) []byte {
	if len(s) <= int(msgpcode.FixedStrMask) {
		return append(append(dst, msgpcode.FixedStrLow|byte(len(s))), s...)
	}
	return append(appendSized(dst, msgpcode.Str16, true, uint64(len(s))), s...)
}

func appendBin(dst []byte, s string) []byte {
	return append(appendSized(dst, msgpcode.Bin16, true, uint64(len(s))), s...)
}

func appendArrayLen(dst []byte, n int) []byte {
	if n <= int(msgpcode.FixedArrayMask) {
		return append(dst, msgpcode.FixedArrayLow|byte(n))
	}
	return appendSized(dst, msgpcode.Array16, false, uint64(n))
}

func appendMapLen(dst []byte, n int) []byte {
	if n <= int(msgpcode.FixedMapMask) {
		return append(dst, msgpcode.FixedMapLow|byte(n))
	}
	return appendSized(dst, msgpcode.Map16, false, uint64(n))
}

// extRoom is left for an extension's code and length. It suits 256 bytes to
// 64 KiB; other content is moved once its size is known.
const extRoom = 3

// openExt starts an extension of the given pack kind. Its data is appended next.
func openExt(dst []byte, kind byte) []byte {
	return append(dst, 0, 0, 0, extType, msgpcode.FixedArrayLow|2, kind)
}

// closeExt ends the extension that was opened at start.
func closeExt(dst []byte, start int) []byte {
	size := uint64(len(dst) - start - extRoom - 1)
	var space [5]byte
	head := appendSized(space[:0], msgpcode.Ext16, true, size)
	if size <= 16 && bits.OnesCount64(size) == 1 {
		head = append(space[:0], msgpcode.FixExt1+byte(bits.TrailingZeros64(size)))
	}
	if len(head) != extRoom {
		content := dst[start+extRoom:]
		dst = append(slices.Grow(dst, len(head))[:start+len(head)], content...)
	}
	copy(dst[start:], head)
	return dst
}

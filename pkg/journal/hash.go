package journal

import "math/bits"

// hash returns what a file stores for a data or field object's payload.
func (h *Header) hash(payload []byte) uint64 {
	if h.Incompatible&IncompatibleKeyedHash != 0 {
		return sipHash24(h.FileID, payload)
	}
	return jenkinsHash(payload)
}

// sipHash24 is SipHash-2-4, by Aumasson and Bernstein.
func sipHash24(key ID, data []byte) uint64 {
	k0, k1 := littleEndian.Uint64(key[:]), littleEndian.Uint64(key[8:])
	v0, v1, v2, v3 := k0^0x736f6d6570736575, k1^0x646f72616e646f6d, k0^0x6c7967656e657261, k1^0x7465646279746573
	var last [8]byte
	copy(last[:], data[len(data)&^7:])
	last[7] = byte(len(data))
	for words := len(data) / 8; words >= -1; words-- {
		var word uint64
		rounds := 2
		switch words {
		case -1:
			v2 ^= 0xff
			rounds = 4
		case 0:
			word = littleEndian.Uint64(last[:])
		default:
			word, data = littleEndian.Uint64(data), data[8:]
		}
		v3 ^= word
		for range rounds {
			v0 += v1
			v2 += v3
			v1 = bits.RotateLeft64(v1, 13) ^ v0
			v3 = bits.RotateLeft64(v3, 16) ^ v2
			v0 = bits.RotateLeft64(v0, 32) + v3
			v2 += v1
			v1 = bits.RotateLeft64(v1, 17) ^ v2
			v3 = bits.RotateLeft64(v3, 21) ^ v0
			v2 = bits.RotateLeft64(v2, 32)
		}
		v0 ^= word
	}
	return v0 ^ v1 ^ v2 ^ v3
}

// jenkinsHash is hashlittle2 of Bob Jenkins's lookup3, with both seeds zero.
func jenkinsHash(data []byte) uint64 {
	a := 0xdeadbeef + uint32(len(data))
	b, c := a, a
	for len(data) > 0 {
		var block [12]byte
		data = data[copy(block[:], data):]
		a += littleEndian.Uint32(block[:])
		b += littleEndian.Uint32(block[4:])
		c += littleEndian.Uint32(block[8:])
		if len(data) > 0 {
			for _, shift := range [...]int{4, 6, 8, 16, 19, 4} {
				a, b, c = b, c+b, (a-c)^bits.RotateLeft32(c, shift)
			}
			continue
		}
		for _, shift := range [...]int{14, 11, 25, 16, 4, 14, 24} {
			a, b, c = b, (c^b)-bits.RotateLeft32(b, shift), a
		}
		b, c = a, b // seven turns leave the names one place on
	}
	return uint64(c)<<32 | uint64(b)
}

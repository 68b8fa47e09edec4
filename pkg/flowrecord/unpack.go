package flowrecord

import (
	"fmt"
	"math"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// unpacker reads msgpack without copying text, which general decoders cannot do.
// It keeps its first error, and reads nothing after it.
type unpacker struct {
	src string
	pos int
	err error
	// budget is how many more values the frame may hold.
	budget int
	// arena is where lists are cut from, so that they cost few allocations.
	arena []Value

	catalog
	// byName serves old records, which refer to a descriptor without its hash.
	byName map[string]*Descriptor
	last   *Descriptor
}

func (u *unpacker) fail(err error) {
	if u.err == nil {
		u.err = err
	}
	u.pos = len(u.src)
}

func (u *unpacker) malformed(problem string) {
	if u.err == nil {
		u.fail(fmt.Errorf("%w: %s", ErrMalformed, problem))
	}
}

const overrun = "a value runs past the end of its frame"

func (u *unpacker) take(n uint64) string {
	if n > uint64(len(u.src)-u.pos) {
		u.malformed(overrun)
		return ""
	}
	u.pos += int(n)
	return u.src[u.pos-int(n) : u.pos]
}

func (u *unpacker) number(width uint64) (n uint64) {
	for _, b := range []byte(u.take(width)) {
		n = n<<8 | uint64(b)
	}
	return n
}

func (u *unpacker) peek() byte {
	if u.pos == len(u.src) {
		return msgpcode.Nil
	}
	return u.src[u.pos]
}

// arrayLen reads the start of an array.
func (u *unpacker) arrayLen() uint64 {
	switch code := byte(u.number(1)); {
	case msgpcode.IsFixedArray(code):
		return uint64(code & msgpcode.FixedArrayMask)
	case code == msgpcode.Array16 || code == msgpcode.Array32:
		return u.number(2 << (code - msgpcode.Array16))
	}
	u.malformed("expected an array")
	return 0
}

func (u *unpacker) pair() {
	if u.arrayLen() != 2 {
		u.malformed("expected an array of two")
	}
}

// scalar reads a value that the format's own structure calls for.
func (u *unpacker) scalar() Value {
	if msgpcode.IsExt(u.peek()) {
		u.malformed("expected a number or text")
	}
	return u.value(MaxDepth)
}

// spend reports whether n more values may be read.
func (u *unpacker) spend(n uint64) bool {
	if n > uint64(u.budget) {
		u.fail(errTooManyValues)
		return false
	}
	u.budget -= int(n)
	return true
}

var (
	errTooManyValues = fmt.Errorf("%w: more than %d values in one record", ErrLimit, MaxValues)
	errTooDeep       = fmt.Errorf("%w: values nest more than %d deep", ErrLimit, MaxDepth)
	errIntTooLong    = fmt.Errorf("%w: an integer has more than %d bytes", ErrLimit, MaxIntSize)
)

// items reads n values that lie at the given depth.
func (u *unpacker) items(n uint64, depth int) []Value {
	switch {
	case depth > MaxDepth:
		u.fail(errTooDeep)
		return nil
	case n > uint64(len(u.src)-u.pos):
		u.malformed("a list runs past the end of its frame")
		return nil
	case !u.spend(n):
		return nil
	}
	used := len(u.arena)
	if used+int(n) > cap(u.arena) {
		u.arena, used = make([]Value, 0, max(int(n), arenaSize)), 0
	}
	u.arena = u.arena[:used+int(n)]
	items := u.arena[used:len(u.arena):len(u.arena)]
	u.fill(items, depth)
	return items
}

// arenaSize is how many values are allocated at a time.
const arenaSize = 1024

// fill reads one value into each item. The commonest forms are read in line.
func (u *unpacker) fill(items []Value, depth int) {
	src, pos := u.src, u.pos
	for i := range items {
		if pos < len(src) {
			code := src[pos]
			if end := pos + 1 + int(code&msgpcode.FixedStrMask); code&^msgpcode.FixedStrMask == msgpcode.FixedStrLow && end <= len(src) {
				items[i], pos = String(src[pos+1:end]), end
				continue
			}
			if code <= msgpcode.PosFixedNumHigh {
				items[i], pos = Uint(uint64(code)), pos+1
				continue
			}
			if code == msgpcode.Str8 && pos+1 < len(src) {
				if end := pos + 2 + int(src[pos+1]); end <= len(src) {
					items[i], pos = String(src[pos+2:end]), end
					continue
				}
			}
			if code == msgpcode.Nil {
				items[i], pos = Value{}, pos+1
				continue
			}
		}
		u.pos = pos
		items[i] = u.value(depth)
		pos = u.pos
	}
	u.pos = pos
}

func (u *unpacker) value(depth int) Value {
	if u.pos == len(u.src) {
		u.malformed(overrun)
		return Value{}
	}
	code := u.src[u.pos]
	u.pos++
	switch code {
	case msgpcode.Nil:
		return Value{}
	case msgpcode.False, msgpcode.True:
		return Bool(code == msgpcode.True)
	case msgpcode.Str8, msgpcode.Str16, msgpcode.Str32:
		return String(u.take(u.number(1 << (code - msgpcode.Str8))))
	case msgpcode.Bin8, msgpcode.Bin16, msgpcode.Bin32:
		return Bytes(u.take(u.number(1 << (code - msgpcode.Bin8))))
	case msgpcode.Uint8, msgpcode.Uint16, msgpcode.Uint32, msgpcode.Uint64:
		return Uint(u.number(1 << (code - msgpcode.Uint8)))
	case msgpcode.Int8, msgpcode.Int16, msgpcode.Int32, msgpcode.Int64:
		width := uint64(1) << (code - msgpcode.Int8)
		unused := 64 - 8*width
		return Int(int64(u.number(width)<<unused) >> unused)
	case msgpcode.Float:
		return Float(float64(math.Float32frombits(uint32(u.number(4)))))
	case msgpcode.Double:
		return Float(math.Float64frombits(u.number(8)))
	case msgpcode.Array16, msgpcode.Array32:
		return List(u.items(u.number(2<<(code-msgpcode.Array16)), depth+1)...)
	case msgpcode.Map16, msgpcode.Map32:
		return u.entries(u.number(2<<(code-msgpcode.Map16)), depth+1)
	}
	switch {
	case msgpcode.IsFixedNum(code):
		return Int(int64(int8(code)))
	case msgpcode.IsFixedString(code):
		return String(u.take(uint64(code & msgpcode.FixedStrMask)))
	case msgpcode.IsFixedArray(code):
		return List(u.items(uint64(code&msgpcode.FixedArrayMask), depth+1)...)
	case msgpcode.IsFixedMap(code):
		return u.entries(uint64(code&msgpcode.FixedMapMask), depth+1)
	case msgpcode.IsExt(code):
		u.pos--
		return u.packed(depth)
	}
	u.malformed("a byte that msgpack does not use")
	return Value{}
}

func (u *unpacker) entries(n uint64, depth int) Value {
	items := u.items(2*n, depth)
	if !validEntries(items) {
		u.fail(errMapKeys)
	}
	return Map(items...)
}

var errMapKeys = fmt.Errorf("%w: a map needs a value for each key, and keys that are strings or bytes", ErrMalformed)

func validEntries(items []Value) bool {
	for i := 0; i < len(items); i += 2 {
		if !items[i].isText() {
			return false
		}
	}
	return len(items)%2 == 0
}

// enter reads the start of an extension, and returns its pack kind and where it ends.
func (u *unpacker) enter() (kind, end uint64) {
	var size uint64
	switch code := byte(u.number(1)); {
	case code >= msgpcode.FixExt1 && code <= msgpcode.FixExt16:
		size = 1 << (code - msgpcode.FixExt1)
	case code >= msgpcode.Ext8 && code <= msgpcode.Ext32:
		size = u.number(1 << (code - msgpcode.Ext8))
	default:
		u.malformed("the frame holds neither a record nor a descriptor")
	}
	if u.number(1) != extType {
		u.malformed("an unknown msgpack extension")
	}
	end = uint64(u.pos) + size
	u.pair()
	kind, _ = u.scalar().Uint()
	return kind, end
}

func (u *unpacker) leave(end uint64) {
	if uint64(u.pos) != end {
		u.malformed("an extension's content does not match its length")
	}
}

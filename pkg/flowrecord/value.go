package flowrecord

import (
	"bytes"
	"math"
	"math/big"
	"slices"
	"time"
	"unsafe"
)

// Kind says what a Value holds.
type Kind uint8

// The kinds. [Type] says which one each field type uses.
const (
	KindNil Kind = iota
	KindBool
	KindInt
	KindFloat
	KindString
	KindBytes
	KindTime
	KindList
	KindMap
	KindRecord
)

var kindNames = [...]string{"nil", "bool", "integer", "float", "string", "bytes", "time", "list", "map", "record"}

func (k Kind) String() string {
	if int(k) >= len(kindNames) {
		return "unknown"
	}
	return kindNames[k]
}

// Value is one value of a record. The zero Value is nil, which fits every field.
//
// A Value shares memory with what it was made from. Each accessor returns its
// zero result for a value of another kind.
type Value struct {
	_ [0]func() // == would compare addresses; use Equal
	// As in log/slog, strings and slices are held as a pointer and a length,
	// which makes a Value a third of the size.
	ptr unsafe.Pointer
	// num is a length, a magnitude, a float's bits or microseconds since the epoch.
	num uint64
	tag
}

// tag is a struct of its own because the compiler keeps a struct in registers
// only if it has at most four fields.
type tag struct {
	kind     Kind
	negative bool
	// wide marks an integer whose magnitude is num big-endian bytes at ptr.
	wide bool
	// zone is a time's offset from UTC in seconds.
	zone int32
}

// Bool returns a boolean value.
func Bool(b bool) Value {
	if b {
		return Value{tag: tag{kind: KindBool}, num: 1}
	}
	return Value{tag: tag{kind: KindBool}}
}

// Int returns an integer value.
func Int(n int64) Value {
	if n < 0 {
		return Value{tag: tag{kind: KindInt, negative: true}, num: -uint64(n)}
	}
	return Uint(uint64(n))
}

// Uint returns an integer value.
func Uint(n uint64) Value { return Value{tag: tag{kind: KindInt}, num: n} }

// BigInt returns an integer value of any size.
func BigInt(n *big.Int) Value { return varint(n.Sign() < 0, n.Bytes()) }

func varint(negative bool, magnitude []byte) Value {
	magnitude = bytes.TrimLeft(magnitude, "\x00")
	v := Value{tag: tag{kind: KindInt, negative: negative && len(magnitude) > 0}}
	if len(magnitude) > 8 {
		v.wide, v.ptr, v.num = true, unsafe.Pointer(&magnitude[0]), uint64(len(magnitude))
		return v
	}
	for _, b := range magnitude {
		v.num = v.num<<8 | uint64(b)
	}
	return v
}

// Float returns a floating-point value.
func Float(f float64) Value { return Value{tag: tag{kind: KindFloat}, num: math.Float64bits(f)} }

// String returns a text value. It need not be valid UTF-8.
func String(s string) Value {
	return Value{tag: tag{kind: KindString}, ptr: unsafe.Pointer(unsafe.StringData(s)), num: uint64(len(s))}
}

// Bytes returns a binary value.
func Bytes[T string | []byte](b T) Value {
	// A slice starts with the same two words as a string.
	v := String(*(*string)(unsafe.Pointer(&b)))
	v.kind = KindBytes
	return v
}

// Time returns t to the microsecond, with its offset from UTC.
func Time(t time.Time) Value {
	_, zone := t.Zone()
	return Value{tag: tag{kind: KindTime, zone: int32(zone)}, num: uint64(t.UnixMicro())}
}

// List returns a list of items.
func List(items ...Value) Value {
	return Value{tag: tag{kind: KindList}, ptr: unsafe.Pointer(unsafe.SliceData(items)), num: uint64(len(items))}
}

// Map returns a map from keys and values that alternate. Keys are strings or bytes.
func Map(keysAndValues ...Value) Value {
	v := List(keysAndValues...)
	v.kind = KindMap
	return v
}

// Nested returns a value that holds a record, or the nil value for a nil record.
func Nested(r *Record) Value {
	if r == nil {
		return Value{}
	}
	return Value{tag: tag{kind: KindRecord}, ptr: unsafe.Pointer(r)}
}

// Kind returns what v holds.
func (v Value) Kind() Kind { return v.kind }

// Bool returns a boolean.
func (v Value) Bool() bool { return v.kind == KindBool && v.num == 1 }

// Int returns an integer, if it fits an int64.
func (v Value) Int() (int64, bool) {
	switch {
	case v.kind != KindInt || v.wide:
	case v.negative && v.num <= 1<<63:
		return int64(-v.num), true
	case !v.negative && v.num <= math.MaxInt64:
		return int64(v.num), true
	}
	return 0, false
}

// Uint returns an integer, if it fits a uint64.
func (v Value) Uint() (uint64, bool) {
	if v.kind != KindInt || v.wide || v.negative {
		return 0, false
	}
	return v.num, true
}

// BigInt returns an integer of any size.
func (v Value) BigInt() *big.Int {
	if v.kind != KindInt {
		return nil
	}
	n := new(big.Int).SetUint64(v.num)
	if v.wide {
		n.SetBytes([]byte(v.raw()))
	}
	if v.negative {
		n.Neg(n)
	}
	return n
}

// Float returns a floating-point number.
func (v Value) Float() float64 {
	if v.kind != KindFloat {
		return 0
	}
	return math.Float64frombits(v.num)
}

// Text returns the exact bytes of a string or of a binary value.
func (v Value) Text() string {
	if !v.isText() {
		return ""
	}
	return v.raw()
}

func (v Value) isText() bool { return v.kind == KindString || v.kind == KindBytes }

func (v Value) raw() string { return unsafe.String((*byte)(v.ptr), v.num) }

// Time returns a time, in the zone offset that it was written with.
func (v Value) Time() time.Time {
	if v.kind != KindTime {
		return time.Time{}
	}
	t := time.UnixMicro(int64(v.num))
	if v.zone == 0 {
		return t.UTC()
	}
	return t.In(time.FixedZone("", int(v.zone)))
}

// Items returns a list's items, or a map's keys and values in turn.
func (v Value) Items() []Value {
	if v.kind != KindList && v.kind != KindMap {
		return nil
	}
	return unsafe.Slice((*Value)(v.ptr), v.num)
}

// Record returns a nested record.
func (v Value) Record() *Record {
	if v.kind != KindRecord {
		return nil
	}
	return (*Record)(v.ptr)
}

// Equal reports whether both values have the same kind and content.
func (v Value) Equal(other Value) bool {
	if v.tag != other.tag || v.num != other.num {
		return false
	}
	switch {
	case v.isText() || v.wide:
		return v.raw() == other.raw()
	case v.kind == KindRecord:
		return v.Record().equal(other.Record())
	}
	return slices.EqualFunc(v.Items(), other.Items(), Value.Equal)
}

// String returns v as Python would print it. Text returns a string's content.
func (v Value) String() string { return string(appendRepr(nil, v)) }

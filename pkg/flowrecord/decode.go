package flowrecord

import (
	"fmt"
	"math"
	"strings"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// frame decodes one frame, and reports whether it was a record.
func (u *unpacker) frame(src string, into *Record) (bool, error) {
	u.src, u.pos, u.budget = src, 0, MaxValues
	if code := u.peek(); (msgpcode.IsBin(code) || msgpcode.IsString(code)) && u.scalar().Text() == magic && u.pos == len(src) {
		return false, nil
	}
	u.pos = 0
	kind, end := u.enter()
	switch kind {
	case packRecord:
		u.record(into, 0)
	case packGrouped:
		u.group(into, 0)
	case packDescriptor:
		u.descriptor()
	case packFieldType:
		// The kind is reserved and has no defined content.
		u.pos = len(src)
	default:
		u.malformed(fmt.Sprintf("pack kind %#x is neither a record nor a descriptor", kind))
	}
	u.leave(end)
	if u.pos != len(src) {
		u.malformed("bytes follow the frame's value")
	}
	return kind == packRecord || kind == packGrouped, u.err
}

// packed reads an extension within a record.
func (u *unpacker) packed(depth int) (v Value) {
	kind, end := u.enter()
	switch kind {
	case packDatetime:
		v = u.datetime()
	case packVarint:
		u.pair()
		sign, magnitude := u.scalar(), u.scalar()
		switch {
		case sign.kind != KindBool && sign.kind != KindInt || !magnitude.isText():
			u.malformed("a varint is not a sign and bytes")
		case magnitude.num > MaxIntSize:
			u.fail(errIntTooLong)
		default:
			v = varint(sign.num != 0, []byte(magnitude.raw()))
		}
	case packRecord:
		v = Nested(new(Record))
		u.record(v.Record(), depth+1)
	case packGrouped:
		v = Nested(new(Record))
		u.group(v.Record(), depth+1)
	default:
		u.malformed(fmt.Sprintf("pack kind %#x is not a value", kind))
	}
	u.leave(end)
	return v
}

func (u *unpacker) datetime() (v Value) {
	var parts [7]Value
	n := u.arrayLen()
	ok := n <= uint64(len(parts))
	for i := 0; ok && i < int(n); i++ {
		if code := u.peek(); code <= msgpcode.PosFixedNumHigh {
			parts[i] = Uint(uint64(code))
			u.pos++
		} else {
			parts[i] = u.scalar()
		}
	}
	if n == 1 {
		v, ok = looseTime(parts[0])
	} else if ok {
		v, ok = civilTime(parts[:n])
	}
	if !ok {
		u.malformed("a datetime is not a time in the years 1 to 9999")
	}
	return v
}

func (u *unpacker) record(into *Record, depth int) {
	u.pair()
	d := u.identify()
	values := u.items(u.arrayLen(), depth)
	if u.err != nil {
		return
	}
	declared := len(d.fields)
	if len(values) < declared {
		u.malformed(fmt.Sprintf("%.80s has %d fields, but the record has %d values", d.Name(), declared, len(values)))
		return
	}
	for i, shape := range d.shapes {
		if v := &values[i]; !shape.fits(v) {
			if shape.upgrade(v); !shape.fits(v) {
				u.fail(d.misfit(i, *v))
				return
			}
		}
	}
	// Old records have fewer reserved values, and later ones may have more.
	var reserved [reservedValues]Value
	copy(reserved[:], values[declared:])
	if reserved[2].kind != KindTime {
		reserved[2], _ = looseTime(reserved[2])
	}
	*into = Record{
		Descriptor: d, Values: values[:declared:declared],
		Source: reserved[0].Text(), Classification: reserved[1].Text(), Generated: reserved[2].Time(),
	}
}

// identify reads [name, hash], or an old record's bare name.
func (u *unpacker) identify() *Descriptor {
	var name string
	var d *Descriptor
	if code := u.peek(); msgpcode.IsString(code) || msgpcode.IsBin(code) {
		name = u.scalar().Text()
		d = u.byName[name]
	} else {
		u.pair()
		name = u.scalar().Text()
		if hash, ok := u.scalar().Uint(); ok && hash <= math.MaxUint32 {
			if id := (identifier{name, uint32(hash)}); u.last == nil || u.last.id != id {
				u.last = u.byID[id]
			}
			d = u.last
		}
	}
	if d == nil {
		u.malformed(fmt.Sprintf("no descriptor comes before this %.80q record; is the start of the stream missing?", name))
	}
	return d
}

// memberCost counts a group's member as the values that would take the same memory.
const memberCost = 6

func (u *unpacker) group(into *Record, depth int) {
	u.pair()
	*into = Record{Group: u.scalar().Text()}
	if !recordName.MatchString(into.Group) {
		u.fail(errGroupName(into.Group))
	}
	for n := u.arrayLen(); n > 0 && u.err == nil && u.spend(memberCost); n-- {
		into.Members = append(into.Members, Record{})
		u.record(&into.Members[len(into.Members)-1], depth)
	}
}

func errGroupName(name string) error {
	return fmt.Errorf("%w: a record needs a descriptor, or a group name of identifiers joined by /, not %.80q", ErrMalformed, name)
}

func (u *unpacker) descriptor() {
	if len(u.src) > MaxDescriptorsSize {
		u.fail(fmt.Errorf("%w: a descriptor has more than %d bytes", ErrLimit, MaxDescriptorsSize))
	}
	u.pair()
	name := u.scalar().Text()
	var fields []Field
	for n := u.arrayLen(); n > 0 && u.err == nil; n-- {
		u.pair()
		// The copies let go of the reader's buffer.
		fields = append(fields, Field{Type: Type(strings.Clone(u.scalar().Text())), Name: strings.Clone(u.scalar().Text())})
	}
	if u.err != nil {
		return
	}
	d, err := describe(name, fields)
	if err == nil {
		d, err = u.add(d, len(u.src))
	}
	if err != nil {
		u.fail(err)
		return
	}
	if u.byName == nil {
		u.byName = map[string]*Descriptor{}
	}
	u.byName[d.Name()], u.last = d, d
}

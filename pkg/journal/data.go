package journal

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/auditline/auditline/pkg/events"
)

// maxTimestamp is the bound that systemd puts on both clocks.
const maxTimestamp = 1 << 55

// wiped in a value with a wrong hash tells a lost disk block from an edit.
const wiped = "\x00\x00\x00\x00\x00\x00\x00\x00"

var errHashMismatch = errors.New("a data object does not match its hash")

// entryObject is an entry whose fields are not yet read.
type entryObject struct {
	offset, size uint64
	cursor       Cursor
}

func (r *Reader) readEntry(w *window, offset uint64) (entryObject, error) {
	head, size, err := r.locate(w, offset, ObjectEntry, entryHeaderSize+r.layout.entryItem)
	if err != nil {
		return entryObject{}, err
	}
	c := Cursor{
		SeqnumID:  r.header.SeqnumID,
		Seqnum:    littleEndian.Uint64(head[16:]),
		Realtime:  littleEndian.Uint64(head[24:]),
		Monotonic: littleEndian.Uint64(head[32:]),
		BootID:    ID(head[40:]),
		XorHash:   littleEndian.Uint64(head[56:]),
	}
	if items := size - entryHeaderSize; items%r.layout.entryItem != 0 || items/r.layout.entryItem > MaxEntryFields {
		return entryObject{}, fmt.Errorf("entry object has the impossible size %d", size)
	}
	if c.Seqnum == 0 || c.Realtime == 0 || max(c.Realtime, c.Monotonic) >= maxTimestamp {
		return entryObject{}, errors.New("entry object has an impossible seqnum or time")
	}
	return entryObject{offset: offset, size: size, cursor: c}, nil
}

// item returns the offset of an entry's i-th data object.
func (r *Reader) item(entry *entryObject, i uint64) (uint64, error) {
	item, err := r.read(&r.front, entry.offset+entryHeaderSize+i*r.layout.entryItem, r.layout.entryItem)
	if err != nil {
		return 0, err
	}
	return r.layout.offsetAt(item), nil
}

func (r *Reader) itemCount(entry *entryObject) uint64 {
	return (entry.size - entryHeaderSize) / r.layout.entryItem
}

func (r *Reader) joinCache() {
	if r.Cache == nil {
		r.Cache = new(Cache)
	}
	if r.owner == 0 {
		r.Cache.owners++
		r.owner = r.Cache.owners
	}
}

// readFields gives entry whatever can be read of the peeked entry's fields.
func (r *Reader) readFields(entry *Entry) {
	r.joinCache()
	entry.Fields, entry.Damaged, entry.Altered = entry.Fields[:0], false, false
	room := cmp.Or(r.SizeLimit, MaxEntrySize)
	for i := range r.itemCount(&r.next) {
		offset, err := r.item(&r.next, i)
		if err != nil {
			r.fault(r.next.offset, err)
			entry.Damaged = true
			return
		}
		field, err := r.readField(offset, &room)
		switch {
		case err == nil:
		case errors.Is(err, errHashMismatch) && !strings.Contains(field.Value, wiped):
			entry.Altered = true
		default:
			r.fault(offset, err)
			entry.Damaged = true
		}
		if field.Name != "" {
			entry.Fields = append(entry.Fields, field)
		}
	}
}

// readField takes the field's size from room, even if it then proves bad, which
// bounds the work for one entry. A field with a wrong hash comes with an error.
func (r *Reader) readField(offset uint64, room *uint64) (events.Field, error) {
	slot := r.Cache.slot(r.owner, offset)
	if slot.offset == offset && slot.owner == r.owner {
		size := uint64(len(slot.field.Name) + 1 + len(slot.field.Value))
		if size > *room {
			return events.Field{}, errTooLarge
		}
		*room -= size
		return slot.field, nil
	}
	payload, err := r.readPayload(offset, *room)
	*room -= uint64(len(payload))
	if err != nil && !errors.Is(err, errHashMismatch) {
		return events.Field{}, err
	}
	equals := bytes.IndexByte(payload, '=')
	if equals < 1 {
		return events.Field{}, errors.New("a data object holds no field name")
	}
	text, small := r.Cache.keep(payload)
	field := events.Field{Name: text[:equals], Value: text[equals+1:]}
	if small && err == nil {
		*slot = cacheSlot{owner: r.owner, offset: offset, field: field}
	}
	return field, err
}

// readPayload returns a data object's NAME=value, valid until the next read.
func (r *Reader) readPayload(offset, limit uint64) ([]byte, error) {
	head, size, err := r.locate(&r.back, offset, ObjectData, r.layout.dataHeader)
	if err != nil {
		return nil, err
	}
	flags, hash := ObjectFlags(head[1]), littleEndian.Uint64(head[objectHeaderSize:])
	if size -= r.layout.dataHeader; size > limit {
		return nil, errTooLarge
	}
	payload, err := r.readLarge(offset+r.layout.dataHeader, size)
	if err != nil {
		return nil, err
	}
	if payload, err = r.Cache.decompress(flags, payload, limit); err != nil {
		return nil, err
	}
	if r.header.hash(payload) != hash {
		return payload, errHashMismatch
	}
	return payload, nil
}

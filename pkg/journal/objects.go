package journal

import (
	"bytes"
	"cmp"
	"fmt"
	"iter"
)

// Object is one of a file's objects, for tools that inspect its structure.
// Which fields are set depends on Type.
type Object struct {
	Offset, Size uint64
	Type         ObjectType
	Flags        ObjectFlags

	// Payload is a data object's NAME=value, decompressed, a field object's
	// name, or a tag's HMAC.
	Payload []byte
	// Hash is what a data or field object states for its payload.
	Hash uint64
	// Altered is set if the payload does not match Hash.
	Altered bool
	// Cursor is an entry's.
	Cursor Cursor
	// Items are offsets: an entry's data objects, an entry array's entries, or the
	// first and last object of each bucket of a hash table. Unused ones are 0.
	Items []uint64
	// Next is the next entry array, or the next data or field object in the same bucket.
	Next uint64
	// TagSeqnum and Epoch are a tag's.
	TagSeqnum, Epoch uint64
}

// Objects yields the objects in file order. It ends after the first error.
// It does not move the reader.
func (r *Reader) Objects() iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		r.joinCache()
		for offset := alignUp(r.header.HeaderSize); offset <= r.header.TailObjectOffset; {
			object, err := r.readObject(offset)
			if err != nil {
				yield(Object{}, fmt.Errorf("%s: object at offset %d: %w", r.name, offset, err))
				return
			}
			if !yield(object, nil) {
				return
			}
			offset = alignUp(offset + object.Size)
		}
	}
}

func (r *Reader) readObject(offset uint64) (Object, error) {
	kind, size, err := r.objectHeaderAt(&r.back, offset)
	if err != nil {
		return Object{}, err
	}
	limit := cmp.Or(r.SizeLimit, MaxEntrySize)
	if size > limit {
		return Object{}, fmt.Errorf("%d bytes, over the limit of %d", size, limit)
	}
	raw, err := r.readLarge(offset, size)
	if err != nil {
		return Object{}, err
	}
	o := Object{Offset: offset, Size: size, Type: kind, Flags: ObjectFlags(raw[1])}
	number := func(at int) uint64 { return littleEndian.Uint64(raw[at:]) }
	switch kind {
	case ObjectData:
		o.Hash, o.Next = number(16), number(24)
		o.Payload, err = r.Cache.decompress(o.Flags, bytes.Clone(raw[r.layout.dataHeader:]), limit)
	case ObjectField:
		o.Hash, o.Next, o.Payload = number(16), number(24), bytes.Clone(raw[fieldHeaderSize:])
	case ObjectEntry:
		o.Items = r.layout.offsets(raw[entryHeaderSize:], r.layout.entryItem)
		var entry entryObject
		entry, err = r.readEntry(&r.back, offset)
		o.Cursor = entry.cursor
	case ObjectEntryArray:
		o.Next, o.Items = number(16), r.layout.offsets(raw[arrayHeaderSize:], r.layout.arrayItem)
	case ObjectDataHashTable, ObjectFieldHashTable:
		o.Items = layoutOf(0).offsets(raw[objectHeaderSize:], hashBucketSize/2)
	case ObjectTag:
		o.TagSeqnum, o.Epoch, o.Payload = number(16), number(24), bytes.Clone(raw[32:tagSize])
	}
	o.Altered = (kind == ObjectData || kind == ObjectField) && r.header.hash(o.Payload) != o.Hash
	return o, err
}

func (l layout) offsets(items []byte, width uint64) []uint64 {
	offsets := make([]uint64, uint64(len(items))/width)
	for i := range offsets {
		offsets[i] = l.offsetAt(items[uint64(i)*width:])
	}
	return offsets
}

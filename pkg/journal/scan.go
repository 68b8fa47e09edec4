package journal

import "errors"

// diskBlockSize is how far a scan jumps when the disk fails to read.
const diskBlockSize = 4096

// scan finds the next entry by walking the objects. Where no object stands it
// tries each aligned offset. Payloads of sound objects are stepped over, so a
// message that imitates an entry is not taken for one.
func (r *Reader) scan() (entryObject, bool) {
	for r.resume+objectHeaderSize <= r.size {
		offset := r.resume
		// In a file that is merely dirty, or still grows, the objects end at the first fault.
		atTail := !r.scanning || r.Live && offset >= r.header.TailObjectOffset
		kind, size, err := r.objectAt(offset)
		if err == nil && kind == ObjectEntry {
			var entry entryObject
			if entry, err = r.readScanned(offset); err == nil {
				r.damage.Recovered++
				return entry, true
			}
		}
		switch {
		case err == nil:
			r.resume = alignUp(offset + size)
		case atTail || err == errCutShort: //nolint:errorlint // wrapped, it is about one object's size
			return entryObject{}, false
		case errors.As(err, new(*ioError)):
			r.resume = (offset + diskBlockSize) &^ (diskBlockSize - 1)
		default:
			r.resume += objectAlignment
			r.skipZeros()
		}
	}
	return entryObject{}, false
}

// skipZeros is the fast way through unused space.
func (r *Reader) skipZeros() {
	for !r.Live && r.front.holds(r.resume, objectAlignment) && r.front.bytes[r.resume-r.front.start] == 0 {
		r.resume += objectAlignment
	}
}

var errNoObject = errors.New("no object stands here")

// objectAt accepts an object whose size is possible for its type. A size that
// is wrong but possible would jump over entries, so a large one must be followed
// by another object or be the tail.
func (r *Reader) objectAt(offset uint64) (ObjectType, uint64, error) {
	kind, size, err := r.objectHeaderAt(&r.front, offset)
	if err != nil || size <= lookBackSize || offset >= r.header.TailObjectOffset {
		return kind, size, err
	}
	next := alignUp(offset + size)
	if next > r.header.TailObjectOffset {
		return 0, 0, errNoObject
	}
	if kind == ObjectData {
		if head, err := r.read(&r.back, next, objectHeaderSize); err == nil && littleEndian.Uint64(head) > 0xffff {
			return 0, 0, errNoObject
		}
	}
	return kind, size, nil
}

func (r *Reader) objectHeaderAt(w *window, offset uint64) (ObjectType, uint64, error) {
	head, err := r.read(w, offset, objectHeaderSize)
	if err != nil {
		return 0, 0, err
	}
	kind, size := ObjectType(head[0]), littleEndian.Uint64(head[8:])
	reserved := littleEndian.Uint64(head) >> 16
	if kind == ObjectUnused || kind > ObjectTag || reserved != 0 || size > r.size-offset {
		return 0, 0, errNoObject
	}
	least := [...]uint64{
		ObjectData: r.layout.dataHeader, ObjectField: fieldHeaderSize, ObjectEntry: entryHeaderSize,
		ObjectDataHashTable: objectHeaderSize, ObjectFieldHashTable: objectHeaderSize,
		ObjectEntryArray: arrayHeaderSize, ObjectTag: tagSize,
	}
	if size < least[kind] {
		return 0, 0, errNoObject
	}
	return kind, size, nil
}

// readScanned asks more of an entry than readEntry does, since no array vouches
// for it: its items point at earlier objects, and its seqnum is in range.
func (r *Reader) readScanned(offset uint64) (entryObject, error) {
	entry, err := r.readEntry(&r.front, offset)
	if err != nil {
		return entryObject{}, err
	}
	h := &r.header
	if entry.cursor.Seqnum < h.HeadSeqnum || entry.cursor.Seqnum > h.TailSeqnum && (r.Live || h.State != StateOnline) {
		return entryObject{}, errNoObject
	}
	for i := range r.itemCount(&entry) {
		data, err := r.item(&entry, i)
		if err != nil || data%objectAlignment != 0 || data < h.HeaderSize || data >= offset {
			return entryObject{}, errNoObject
		}
	}
	return entry, nil
}

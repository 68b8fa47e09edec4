package journal

import (
	"errors"
	"sort"
)

// arrayBatch is how many items of an entry array are read at a time.
const arrayBatch = 256

// arrayChain is a place in the file's chain of entry arrays.
type arrayChain struct {
	// offset is that of the current array, or 0 before the first.
	offset         uint64
	used, capacity uint64
	// batch holds items that were read ahead, in buffer.
	batch, buffer []uint64
}

// nextListed returns the next entry's offset, or that of the fault.
func (r *Reader) nextListed() (uint64, error) {
	a := &r.arrays
	if len(a.batch) == 0 {
		if err := r.reachArray(); err != nil {
			return a.offset, err
		}
		if err := r.readBatch(); err != nil {
			return a.offset, err
		}
	}
	offset := a.batch[0]
	a.batch = a.batch[1:]
	a.used++
	return offset, nil
}

// reachArray moves on to the next array if the current one is used up.
func (r *Reader) reachArray() error {
	a := &r.arrays
	if a.used < a.capacity {
		return nil
	}
	next := r.header.EntryArrayOffset
	if a.offset != 0 {
		head, err := r.read(&r.back, a.offset, arrayHeaderSize)
		if err != nil {
			return err
		}
		next = littleEndian.Uint64(head[objectHeaderSize:])
	}
	if next == 0 {
		return errors.New("the chain of entry arrays ends early")
	}
	if next <= a.offset {
		return errors.New("the chain of entry arrays loops")
	}
	_, size, err := r.locate(&r.back, next, ObjectEntryArray, arrayHeaderSize+r.layout.arrayItem)
	if err != nil {
		return err
	}
	a.offset, a.used, a.capacity = next, 0, (min(size, r.size-next)-arrayHeaderSize)/r.layout.arrayItem
	return nil
}

// unread counts the current array's items that the header announces and we have not passed.
func (r *Reader) unread() uint64 {
	return min(r.arrays.capacity-r.arrays.used, r.header.Entries-r.passed)
}

func (r *Reader) readItems(skip, count uint64) ([]byte, error) {
	width := r.layout.arrayItem
	return r.read(&r.back, r.arrays.offset+arrayHeaderSize+(r.arrays.used+skip)*width, count*width)
}

// readBatch checks one item more than it keeps, so that an item which points
// too far ahead is seen before the entries that it would jump are passed.
func (r *Reader) readBatch() error {
	a := &r.arrays
	items, err := r.readItems(0, min(r.unread(), arrayBatch+1))
	if err != nil {
		return err
	}
	a.buffer = a.buffer[:0]
	for least := r.resume; len(items) > 0; items = items[r.layout.arrayItem:] {
		offset := r.layout.offsetAt(items)
		if offset < least {
			return errors.New("an entry array has an empty or misplaced item")
		}
		a.buffer, least = append(a.buffer, offset), offset+1
	}
	a.batch = a.buffer[:min(len(a.buffer), arrayBatch)]
	return nil
}

// bisect passes the entries up to seqnum. It stops short at any fault, which
// reading will then meet and report.
func (r *Reader) bisect(seqnum uint64) {
	r.arrays.batch = nil
	for r.passed < r.header.Entries && r.reachArray() == nil {
		unread, resume, last := r.unread(), r.resume, r.next
		skip := uint64(sort.Search(int(unread), func(i int) bool {
			item, err := r.readItems(uint64(i), 1)
			if err != nil {
				return true
			}
			entry, err := r.readEntry(&r.back, r.layout.offsetAt(item))
			if err != nil || entry.offset < resume || entry.cursor.Seqnum > seqnum {
				return true
			}
			resume, last = alignUp(entry.offset+entry.size), entry
			return false
		}))
		r.arrays.used += skip
		r.passed += skip
		r.resume, r.next = resume, last
		if skip < unread {
			return
		}
	}
}

// Abandoned reports whether the writer gave up on the entry that was last read
// or skipped. When a file fills up while journald indexes an entry, it leaves the
// entry there and writes it again, under a new seqnum, as the next file's first.
// The answer means something only for a file that is no longer written.
func (r *Reader) Abandoned() bool {
	if r.next.offset == 0 {
		return false
	}
	for i := range r.itemCount(&r.next) {
		data, err := r.item(&r.next, i)
		if err != nil {
			return false
		}
		if newest, err := r.newestEntryOf(data); err == nil && newest < r.next.offset {
			return true
		}
	}
	return false
}

// newestEntryOf returns the offset of the last entry that a data object lists.
func (r *Reader) newestEntryOf(data uint64) (uint64, error) {
	head, _, err := r.locate(&r.back, data, ObjectData, r.layout.dataHeader)
	if err != nil {
		return 0, err
	}
	first, array, count := littleEndian.Uint64(head[40:]), littleEndian.Uint64(head[48:]), littleEndian.Uint64(head[56:])
	if count < 2 {
		return first, nil
	}
	// Each array is at least as large as all before it, so a chain is short.
	const maxArrays = 64
	index, width := count-2, r.layout.arrayItem
	for range maxArrays {
		head, size, err := r.locate(&r.back, array, ObjectEntryArray, arrayHeaderSize+width)
		if err != nil {
			return 0, err
		}
		capacity := (size - arrayHeaderSize) / width
		if index < capacity {
			item, err := r.read(&r.back, array+arrayHeaderSize+index*width, width)
			if err != nil {
				return 0, err
			}
			return r.layout.offsetAt(item), nil
		}
		array, index = littleEndian.Uint64(head[objectHeaderSize:]), index-capacity
	}
	return 0, errors.New("the chain of entry arrays loops")
}

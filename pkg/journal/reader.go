package journal

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
)

// Reader reads the entries of one journal file, oldest first. It follows the
// entry arrays, and from the first fault on it scans the objects instead.
// Set the exported fields before the first read.
type Reader struct {
	// Cache may be shared with other readers. If nil, the reader makes its own.
	Cache *Cache
	// SizeLimit replaces MaxEntrySize. An entry over it lacks the fields that
	// do not fit, and is marked as damaged.
	SizeLimit uint64
	// Live says that a writer is at work: the reader then never looks beyond
	// what the header announces, and Refresh lets it go on. It may be changed
	// at any time.
	Live bool

	name   string
	source io.ReaderAt
	closer io.Closer
	size   uint64
	header Header
	layout layout
	owner  uint64

	// front moves through the file with the entries. back serves the rest.
	front, back window
	arrays      arrayChain
	scanning    bool
	// resume is the end of the last entry, or where the scan stands.
	resume uint64
	// passed counts the entries found or skipped, and those reported as lost.
	passed      uint64
	skipThrough uint64
	next        entryObject
	peeked      bool
	damage      Damage
}

// Open opens a journal file. The caller closes the reader.
func Open(path string) (*Reader, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	r, err := NewReader(path, file, info.Size())
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	r.closer = file
	return r, nil
}

// NewReader reads a journal file of the given size from source. The name is for errors.
func NewReader(name string, source io.ReaderAt, size int64) (*Reader, error) {
	header, err := readHeader(source)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	r := &Reader{name: name, source: source, size: uint64(max(size, 0)), header: header, layout: layoutOf(header.Incompatible)}
	r.front.source, r.back.source = source, source
	r.resume = alignUp(min(header.HeaderSize, r.size))
	return r, nil
}

// Close closes the file, if [Open] opened it.
func (r *Reader) Close() error {
	if r.closer == nil {
		return nil
	}
	return r.closer.Close()
}

// Header returns the header as it was at the opening or the last Refresh.
func (r *Reader) Header() Header { return r.header }

// Refresh reads the header again, so that entries added since can be read.
// It also frees the reader's buffers. size is called after the header is read,
// and returns the file's size.
func (r *Reader) Refresh(size func() (int64, error)) error {
	header, err := readHeader(r.source)
	if err != nil {
		return fmt.Errorf("%s: %w", r.name, err)
	}
	if header.FileID != r.header.FileID || header.Incompatible != r.header.Incompatible {
		return fmt.Errorf("%s: overwritten by another journal file", r.name)
	}
	bytes, err := size()
	if err != nil {
		return err
	}
	r.header, r.size = header, uint64(max(bytes, 0))
	r.front.bytes, r.back.bytes = nil, nil
	return nil
}

// Peek returns the cursor of the entry that Next would return, or Next's error.
// A *Damage is returned once, by whichever of the two meets it.
func (r *Reader) Peek() (Cursor, error) {
	for !r.peeked {
		entry, ok := r.advance()
		if !ok {
			return Cursor{}, r.end()
		}
		r.passed++
		r.resume = alignUp(entry.offset + entry.size)
		r.next, r.peeked = entry, entry.cursor.Seqnum > r.skipThrough
	}
	return r.next.cursor, nil
}

// Next implements [EntryReader]. Its only errors are *Damage and io.EOF.
func (r *Reader) Next(entry *Entry) error {
	cursor, err := r.Peek()
	if err != nil {
		return err
	}
	r.peeked = false
	entry.Cursor = cursor
	if r.readFields(entry); entry.Damaged {
		r.damage.Incomplete++
	}
	return nil
}

// SkipThrough passes over the entries up to and including seqnum, in logarithmic
// time unless the file is damaged.
func (r *Reader) SkipThrough(seqnum uint64) {
	r.skipThrough = max(r.skipThrough, seqnum)
	if r.peeked && r.next.cursor.Seqnum > seqnum {
		return
	}
	r.peeked = false
	if !r.scanning && seqnum > 0 {
		r.bisect(seqnum)
	}
}

// advance finds the next entry.
func (r *Reader) advance() (entryObject, bool) {
	if !r.scanning && r.passed < r.header.Entries {
		offset, err := r.nextListed()
		if err == nil {
			var entry entryObject
			if entry, err = r.readEntry(&r.front, offset); err == nil {
				return entry, true
			}
		}
		r.fault(offset, err)
		r.scanning = true
	}
	// A writer that died may have left more entries than its header counts.
	if !r.scanning && (r.Live || r.header.State != StateOnline) {
		return entryObject{}, false
	}
	return r.scan()
}

// Scanning reports whether the reader has given up on the entry arrays, so that
// entries may be missing. A [Damage] will say how many.
func (r *Reader) Scanning() bool { return r.scanning }

// fault keeps the first fault since the last report.
func (r *Reader) fault(offset uint64, cause error) {
	if r.damage.Cause == nil {
		r.damage.Offset, r.damage.Cause = offset, cause
	}
}

// end reports what has gone wrong since the last report, or else io.EOF.
func (r *Reader) end() error {
	damage := r.damage
	r.damage = Damage{}
	if r.passed < r.header.Entries {
		damage.Lost, r.passed = r.header.Entries-r.passed, r.header.Entries
		damage.Cause = cmp.Or(damage.Cause, errors.New("the header counts more entries than there are"))
	}
	if damage.Cause == nil {
		return io.EOF
	}
	report := damage
	report.File = r.name
	return &report
}

// locate checks an object's place, type and size, and returns its first least bytes.
func (r *Reader) locate(w *window, offset uint64, want ObjectType, least uint64) (head []byte, size uint64, err error) {
	if offset%objectAlignment != 0 || offset < r.header.HeaderSize {
		return nil, 0, fmt.Errorf("no %v object can be at this offset", want)
	}
	if head, err = r.read(w, offset, least); err != nil {
		return nil, 0, err
	}
	if got := ObjectType(head[0]); got != want {
		return nil, 0, fmt.Errorf("the object is %v, want %v", got, want)
	}
	if size = littleEndian.Uint64(head[8:]); size < least {
		return nil, 0, fmt.Errorf("%v object has the impossible size %d", want, size)
	}
	// An array is allocated ahead of its use, so one that is cut short may still serve.
	if size > r.size-offset && want != ObjectEntryArray {
		return nil, 0, fmt.Errorf("%v object of %d bytes: %w", want, size, errCutShort)
	}
	return head, size, nil
}

// read returns at most maxWindowSize bytes through w, valid until the next read.
func (r *Reader) read(w *window, offset, size uint64) ([]byte, error) {
	switch {
	case offset > r.size || size > r.size-offset:
		return nil, errCutShort
	case r.front.holds(offset, size):
		return r.front.read(offset, size, 0)
	case w == &r.back:
		return w.read(offset, size, lookBackSize)
	}
	// Starting at the last entry takes in the data objects that are new with this one.
	ahead := w.growth()
	if offset > r.resume && offset+size-r.resume <= ahead {
		if err := w.fill(r.resume, ahead); err != nil {
			return nil, err
		}
	}
	return w.read(offset, size, ahead)
}

// readLarge is read for any size, which the caller has checked against a limit.
func (r *Reader) readLarge(offset, size uint64) ([]byte, error) {
	if size <= maxWindowSize {
		return r.read(&r.back, offset, size)
	}
	once := window{source: r.source}
	return once.read(offset, size, 0)
}

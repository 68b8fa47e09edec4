package journal

import "fmt"

// Magic is how every journal file begins.
const Magic = "LPKSHHRH"

// MinHeaderSize is the size of the oldest header.
const MinHeaderSize = 208

// Limits on what the readers of files and streams hold in memory.
const (
	// MaxEntrySize bounds an entry's names and values after decompression.
	// Privileged senders can write more, which in practice is a core dump.
	MaxEntrySize = 256 << 20
	// MaxEntryFields bounds an entry's fields. journald takes 1,024 from a sender.
	MaxEntryFields = 1 << 16
)

// State says whether a writer has a file open.
type State uint8

// The states of a file.
const (
	StateOffline  State = 0
	StateOnline   State = 1 // being written, or left by a writer that died
	StateArchived State = 2
)

// String returns the name that journalctl --header prints.
func (s State) String() string {
	if s > StateArchived {
		return fmt.Sprintf("UNKNOWN(%d)", uint8(s))
	}
	return [...]string{"OFFLINE", "ONLINE", "ARCHIVED"}[s]
}

// CompatibleFlags are features that a reader may ignore.
type CompatibleFlags uint32

// The compatible flags.
const (
	CompatibleSealed CompatibleFlags = 1 << iota
	CompatibleTailEntryBootID
	CompatibleSealedContinuous
)

// IncompatibleFlags are features that a reader must know.
type IncompatibleFlags uint32

// The incompatible flags.
const (
	IncompatibleXZ IncompatibleFlags = 1 << iota
	IncompatibleLZ4
	IncompatibleKeyedHash
	IncompatibleZSTD
	IncompatibleCompact

	knownIncompatibleFlags = IncompatibleCompact<<1 - 1
)

// ObjectType is the first byte of an object.
type ObjectType uint8

// The types of object.
const (
	ObjectUnused ObjectType = iota
	ObjectData
	ObjectField
	ObjectEntry
	ObjectDataHashTable
	ObjectFieldHashTable
	ObjectEntryArray
	ObjectTag
)

// String returns the type's name in words.
func (t ObjectType) String() string {
	if t > ObjectTag {
		return fmt.Sprintf("type %d", uint8(t))
	}
	return [...]string{"unused", "data", "field", "entry", "data hash table", "field hash table", "entry array", "tag"}[t]
}

// ObjectFlags say how a data object's payload is compressed.
type ObjectFlags uint8

// The object flags.
const (
	ObjectXZ ObjectFlags = 1 << iota
	ObjectLZ4
	ObjectZSTD
)

// Sizes of the fixed parts of objects, from systemd's JOURNAL_FILE_FORMAT.md.
const (
	objectAlignment       = 8
	objectHeaderSize      = 16
	dataHeaderSize        = 64
	compactDataHeaderSize = 72
	fieldHeaderSize       = 40
	entryHeaderSize       = 64
	arrayHeaderSize       = 24
	hashBucketSize        = 16
	tagSize               = 64
)

// layout holds the sizes in which compact files differ from regular ones.
type layout struct {
	dataHeader, entryItem, arrayItem uint64
}

func layoutOf(flags IncompatibleFlags) layout {
	if flags&IncompatibleCompact != 0 {
		return layout{dataHeader: compactDataHeaderSize, entryItem: 4, arrayItem: 4}
	}
	return layout{dataHeader: dataHeaderSize, entryItem: 16, arrayItem: 8}
}

// offsetAt decodes the offset at the start of an entry's or array's item.
func (l layout) offsetAt(item []byte) uint64 {
	if l.arrayItem == 4 {
		return uint64(littleEndian.Uint32(item))
	}
	return littleEndian.Uint64(item)
}

func alignUp(offset uint64) uint64 { return (offset + objectAlignment - 1) &^ (objectAlignment - 1) }

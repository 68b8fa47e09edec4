package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
)

var littleEndian = binary.LittleEndian

// Errors about a file as a whole.
var (
	ErrNotJournal  = errors.New("not a journal file")
	ErrUnsupported = errors.New("unsupported journal file")
)

// newestHeaderSize is the header of systemd 254. Longer ones are read this far.
const newestHeaderSize = 272

// Header is the start of a journal file. What an older file lacks is zero.
type Header struct {
	Compatible   CompatibleFlags
	Incompatible IncompatibleFlags
	State        State

	FileID, MachineID, BootID, SeqnumID ID

	HeaderSize, ArenaSize                    uint64
	DataHashTableOffset, DataHashTableSize   uint64
	FieldHashTableOffset, FieldHashTableSize uint64
	TailObjectOffset                         uint64
	Objects, Entries                         uint64
	TailSeqnum, HeadSeqnum                   uint64
	EntryArrayOffset                         uint64
	HeadRealtime, TailRealtime               uint64
	TailMonotonic                            uint64

	DataObjects, FieldObjects, Tags, EntryArrays uint64
	DataHashChainDepth, FieldHashChainDepth      uint64
	TailEntryArrayOffset, TailEntryArrayEntries  uint32
	TailEntryOffset                              uint64
}

func readHeader(source io.ReaderAt) (Header, error) {
	var raw [newestHeaderSize]byte
	n, err := source.ReadAt(raw[:], 0)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return Header{}, err
	case string(raw[:len(Magic)]) != Magic:
		return Header{}, fmt.Errorf("%w: it does not begin with %s", ErrNotJournal, Magic)
	case n < MinHeaderSize:
		return Header{}, fmt.Errorf("header is cut short at %d bytes: %w", n, io.ErrUnexpectedEOF)
	}
	size := littleEndian.Uint64(raw[88:])
	if size < MinHeaderSize {
		return Header{}, fmt.Errorf("%w: header size is %d, want at least %d", ErrNotJournal, size, MinHeaderSize)
	}
	clear(raw[min(size, newestHeaderSize):])
	h := Header{
		Compatible:   CompatibleFlags(littleEndian.Uint32(raw[8:])),
		Incompatible: IncompatibleFlags(littleEndian.Uint32(raw[12:])),
		State:        State(raw[16]),
		FileID:       ID(raw[24:]), MachineID: ID(raw[40:]), BootID: ID(raw[56:]), SeqnumID: ID(raw[72:]),

		TailEntryArrayOffset:  littleEndian.Uint32(raw[256:]),
		TailEntryArrayEntries: littleEndian.Uint32(raw[260:]),
		TailEntryOffset:       littleEndian.Uint64(raw[264:]),
	}
	for i, number := range []*uint64{
		&h.HeaderSize, &h.ArenaSize, &h.DataHashTableOffset, &h.DataHashTableSize, &h.FieldHashTableOffset,
		&h.FieldHashTableSize, &h.TailObjectOffset, &h.Objects, &h.Entries, &h.TailSeqnum, &h.HeadSeqnum,
		&h.EntryArrayOffset, &h.HeadRealtime, &h.TailRealtime, &h.TailMonotonic, &h.DataObjects,
		&h.FieldObjects, &h.Tags, &h.EntryArrays, &h.DataHashChainDepth, &h.FieldHashChainDepth,
	} {
		*number = littleEndian.Uint64(raw[88+8*i:])
	}
	if unknown := uint32(h.Incompatible &^ knownIncompatibleFlags); unknown != 0 {
		return Header{}, fmt.Errorf("%w: unknown incompatible flags %#x (first: bit %d); "+
			"convert it with a newer systemd's journalctl -o export", ErrUnsupported, unknown, bits.TrailingZeros32(unknown))
	}
	return h, nil
}

package chain

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

// Kind says who may write a log. It is fixed by the log's first event.
type Kind uint8

const (
	// Collected logs come from a collector, in seq order and without holes.
	Collected Kind = iota + 1
	// Pushed logs come from sync peers, in order of arrival.
	Pushed
	// Mirrored logs are copies of another site's chain, record for record.
	Mirrored
	// Imported logs come from files, in order of arrival.
	Imported
)

var kindNames = [...]string{Collected: "collected", Pushed: "pushed", Mirrored: "mirrored", Imported: "imported"}

// Valid reports whether k is a known kind.
func (k Kind) Valid() bool { return k >= Collected && k <= Imported }

func (k Kind) String() string {
	if !k.Valid() {
		return fmt.Sprintf("kind(%d)", uint8(k))
	}
	return kindNames[k]
}

// Head is a log's whole state.
type Head struct {
	Link
	Kind     Kind
	Frontier Frontier
	// Seqs holds the seq of every chained event.
	Seqs events.RangeSet
}

// Clone returns a head that shares no memory with h.
func (h Head) Clone() Head {
	h.Frontier, h.Seqs = slices.Clone(h.Frontier), slices.Clone(h.Seqs)
	return h
}

// Equal reports whether both heads are the same in every part.
func (h Head) Equal(other Head) bool {
	return h.Link == other.Link && h.Kind == other.Kind &&
		slices.Equal(h.Frontier, other.Frontier) && slices.Equal(h.Seqs, other.Seqs)
}

// Add chains event, whose canonical encoding is body.
func (h *Head) Add(event *events.Event, body string) Record {
	record := h.Link.Add(event, body)
	h.Advance(&record, event.Seq)
	return record
}

// Advance moves the head past a record that is already hashed.
func (h *Head) Advance(record *Record, seq uint64) {
	h.Link = record.After()
	h.Frontier.Add(record.ID, record.Hash)
	h.Seqs.Add(seq)
}

const (
	headVersion   = 1
	hashSize      = len(codec.Hash{})
	headFixedSize = 2 + 8 + 8 + hashSize
	// MaxHeadSize bounds an encoded head.
	MaxHeadSize = headFixedSize + 64*hashSize + 2*binary.MaxVarintLen64*events.MaxRanges
)

var errHead = errors.New("malformed head")

// Append appends the head's encoding: version, kind, next id, timestamp, hash,
// frontier, then each seq range as two varints, its gap and its length less one.
func (h Head) Append(dst []byte) []byte {
	dst = append(dst, headVersion, byte(h.Kind))
	dst = binary.BigEndian.AppendUint64(dst, h.Next)
	dst = binary.BigEndian.AppendUint64(dst, h.Timestamp)
	dst = append(dst, h.Hash[:]...)
	for i := range h.Frontier {
		dst = append(dst, h.Frontier[i][:]...)
	}
	var last uint64
	for _, r := range h.Seqs {
		dst = binary.AppendUvarint(binary.AppendUvarint(dst, r.First-last), r.Last-r.First)
		last = r.Last
	}
	return dst
}

// ParseHead reads what Append wrote, which must fill src.
func ParseHead(src []byte) (Head, error) {
	if len(src) > 0 && src[0] != headVersion {
		return Head{}, fmt.Errorf("head version %d is not known to this release; upgrade auditline", src[0])
	}
	if len(src) < headFixedSize || !Kind(src[1]).Valid() {
		return Head{}, errHead
	}
	h := Head{Kind: Kind(src[1]), Link: Link{
		Next:      binary.BigEndian.Uint64(src[2:]),
		Timestamp: binary.BigEndian.Uint64(src[10:]),
		Hash:      codec.Hash(src[18:]),
	}}
	src = src[headFixedSize:]
	for range bits.OnesCount64(h.Next) {
		if len(src) < hashSize {
			return Head{}, fmt.Errorf("%w: short frontier", errHead)
		}
		h.Frontier, src = append(h.Frontier, codec.Hash(src)), src[hashSize:]
	}
	var err error
	if h.Seqs, err = parseSeqs(src); err != nil {
		return Head{}, err
	}
	if h.Seqs.Count() != h.Next || h.Next == 0 && h.Link != (Link{}) {
		return Head{}, fmt.Errorf("%w: its parts disagree on its size", errHead)
	}
	return h, nil
}

func parseSeqs(src []byte) (events.RangeSet, error) {
	var seqs events.RangeSet
	next := func() (uint64, bool) {
		v, n := binary.Uvarint(src)
		if n <= 0 || n > 1 && src[n-1] == 0 {
			return 0, false
		}
		src = src[n:]
		return v, v <= events.MaxSeq
	}
	for len(src) > 0 {
		gap, gapOK := next()
		length, lengthOK := next()
		first := seqs.Max() + gap
		touches := gap == 0 || gap == 1 && len(seqs) > 0
		if !gapOK || !lengthOK || touches || first > events.MaxSeq-length || len(seqs) == events.MaxRanges {
			return nil, fmt.Errorf("%w: bad seq ranges", errHead)
		}
		seqs = append(seqs, events.Range{First: first, Last: first + length})
	}
	return seqs, nil
}

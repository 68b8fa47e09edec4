package archive

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/pkg/events"
)

const (
	bodiesMagic   = "AUDBODY"
	bodiesVersion = 1
	// A header is the magic, the version, a length, that many bytes and a CRC.
	headerPrefixSize = len(bodiesMagic) + 1 + 4
	crcSize          = 4
	maxDeployment    = 255
	maxHeaderPayload = 2 + maxDeployment + 2 + events.MaxHostSize + 8 + chain.MaxHeadSize

	blockHeaderSize = 76
	macSize         = 16
	// headInterval is how many records lie between stored heads, at least.
	headInterval = 1024
	// A head with many seq ranges is stored less often, so that heads take at
	// most one part in headShare of a segment.
	headShare = 8
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

// Damage says where a file of an archive is not as it was written.
type Damage struct {
	Path   string
	Offset int64
	// Record is the id of the first record that is affected.
	Record  uint64
	Problem string
}

func (d *Damage) Error() string {
	return fmt.Sprintf("%s: record %d, offset %d: %s", d.Path, d.Record, d.Offset, d.Problem)
}

// Header starts a .bodies file.
type Header struct {
	Deployment string
	Log        events.Log
	// Head is the log's state before the segment's first record.
	Head chain.Head
}

func (h Header) append(dst []byte) []byte {
	start := len(dst)
	dst = append(append(dst, bodiesMagic...), bodiesVersion, 0, 0, 0, 0)
	for _, text := range []string{h.Deployment, h.Log.Host} {
		dst = append(binary.BigEndian.AppendUint16(dst, uint16(len(text))), text...)
	}
	dst = h.Head.Append(binary.BigEndian.AppendUint64(dst, h.Log.ID))
	binary.BigEndian.PutUint32(dst[start+headerPrefixSize-4:], uint32(len(dst)-start-headerPrefixSize))
	return binary.BigEndian.AppendUint32(dst, checksum(dst[start:]))
}

var errShortHeader = errors.New("truncated: the header is incomplete")

// headerSize reads the start of a .bodies file.
func headerSize(src []byte) (int, error) {
	switch {
	case len(src) < headerPrefixSize:
		return 0, errShortHeader
	case string(src[:len(bodiesMagic)]) != bodiesMagic:
		return 0, errors.New("the file does not start with " + bodiesMagic)
	case src[len(bodiesMagic)] != bodiesVersion:
		return 0, fmt.Errorf("bodies version %d is not known to this release: the file was changed, or needs a newer auditline", src[len(bodiesMagic)])
	}
	size := binary.BigEndian.Uint32(src[headerPrefixSize-4:])
	if size > uint32(maxHeaderPayload) {
		return 0, fmt.Errorf("header of %d bytes is over the limit of %d", size, maxHeaderPayload)
	}
	return headerPrefixSize + int(size) + crcSize, nil
}

func parseHeader(src []byte) (Header, error) {
	size, err := headerSize(src)
	if err != nil {
		return Header{}, err
	}
	if len(src) < size {
		return Header{}, errShortHeader
	}
	if checksum(src[:size-crcSize]) != binary.BigEndian.Uint32(src[size-crcSize:]) {
		return Header{}, errors.New("the header fails its checksum")
	}
	var h Header
	malformed := errors.New("malformed header")
	rest := src[headerPrefixSize : size-crcSize]
	for _, text := range []*string{&h.Deployment, &h.Log.Host} {
		if len(rest) < 2 || len(rest) < 2+int(binary.BigEndian.Uint16(rest)) {
			return Header{}, malformed
		}
		end := 2 + int(binary.BigEndian.Uint16(rest))
		*text, rest = string(rest[2:end]), rest[end:]
	}
	if len(rest) < 8 {
		return Header{}, malformed
	}
	h.Log.ID = binary.BigEndian.Uint64(rest)
	if h.Head, err = chain.ParseHead(rest[8:]); err != nil {
		return Header{}, err
	}
	return h, h.Log.Validate()
}

// blockHeader is followed by headSize bytes of head and dataSize of compressed batch.
type blockHeader struct {
	first                         uint64
	count, size                   uint32
	headSize, dataSize, trailSize uint32
	trailOffset                   int64
	seqs                          events.Range
	mac                           [macSize]byte
	payloadCRC                    uint32
}

func (b *blockHeader) end() uint64  { return b.first + uint64(b.count) }
func (b *blockHeader) total() int64 { return blockHeaderSize + int64(b.headSize) + int64(b.dataSize) }

func (b *blockHeader) put(dst []byte) {
	dst = binary.BigEndian.AppendUint64(dst[:0], b.first)
	for _, n := range [...]uint32{b.count, b.size, b.headSize, b.dataSize, b.trailSize} {
		dst = binary.BigEndian.AppendUint32(dst, n)
	}
	for _, n := range [...]uint64{uint64(b.trailOffset), b.seqs.First, b.seqs.Last} {
		dst = binary.BigEndian.AppendUint64(dst, n)
	}
	dst = binary.BigEndian.AppendUint32(append(dst, b.mac[:]...), b.payloadCRC)
	binary.BigEndian.PutUint32(dst[len(dst):blockHeaderSize], checksum(dst))
}

func parseBlockHeader(src []byte) (blockHeader, error) {
	if len(src) < blockHeaderSize {
		return blockHeader{}, errors.New("truncated: a block's header is incomplete")
	}
	u32, u64 := binary.BigEndian.Uint32, binary.BigEndian.Uint64
	if checksum(src[:blockHeaderSize-crcSize]) != u32(src[blockHeaderSize-crcSize:]) {
		return blockHeader{}, errors.New("a block's header fails its checksum")
	}
	b := blockHeader{
		first: u64(src), count: u32(src[8:]), size: u32(src[12:]),
		headSize: u32(src[16:]), dataSize: u32(src[20:]), trailSize: u32(src[24:]),
		trailOffset: int64(u64(src[28:])), seqs: events.Range{First: u64(src[36:]), Last: u64(src[44:])},
		mac: [macSize]byte(src[52:]), payloadCRC: u32(src[68:]),
	}
	if b.count == 0 || b.count > events.MaxBatchEvents || b.size > events.MaxBatchSize || b.dataSize > events.MaxBatchData ||
		b.headSize > uint32(chain.MaxHeadSize) || b.first > events.MaxSeq-uint64(b.count) {
		return blockHeader{}, errors.New("a block's sizes are outside their limits")
	}
	return b, nil
}

// blockMAC lets the key's holder recognise, after a crash, a head that it
// computed and had not yet signed.
func blockMAC(signer *checkpoint.Signer, origin string, head *chain.Head) [macSize]byte {
	root := head.Frontier.Root()
	data := append(make([]byte, 0, 81+len(origin)), byte(head.Kind))
	data = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(data, head.Next), head.Timestamp)
	return [macSize]byte(signer.MAC(append(append(append(data, head.Hash[:]...), root[:]...), origin...)))
}

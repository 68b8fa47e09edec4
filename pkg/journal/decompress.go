package journal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/ulikunitz/xz/lzma"
)

var errTooLarge = errors.New("the entry is over the size limit")

// lz4MaxRatio follows from the block format: a byte adds at most 255 to a length.
const lz4MaxRatio = 255

// decompress returns a data object's payload, which may not exceed limit.
func (c *Cache) decompress(flags ObjectFlags, payload []byte, limit uint64) ([]byte, error) {
	switch flags {
	case 0:
		return payload, nil
	case ObjectLZ4:
		return decompressLZ4(payload, limit)
	case ObjectZSTD:
		return c.decompressZSTD(payload, limit)
	case ObjectXZ:
		return decompressXZ(payload, limit)
	}
	return nil, fmt.Errorf("unknown compression flags %#x", uint8(flags))
}

func decompressLZ4(payload []byte, limit uint64) ([]byte, error) {
	if len(payload) <= 8 {
		return nil, errors.New("lz4: payload is cut short")
	}
	size, block := littleEndian.Uint64(payload), payload[8:]
	if size > lz4MaxRatio*uint64(len(block)) {
		return nil, fmt.Errorf("lz4: %d bytes cannot hold %d", len(block), size)
	}
	if size > limit {
		return nil, errTooLarge
	}
	plain := make([]byte, size)
	n, err := lz4.UncompressBlock(block, plain)
	return plain[:n], err
}

func (c *Cache) decompressZSTD(payload []byte, limit uint64) ([]byte, error) {
	var frame zstd.Header
	if err := frame.Decode(payload); err != nil {
		return nil, fmt.Errorf("zstd: %w", err)
	}
	// systemd always states the size, and refuses a frame without one. The
	// smallest frame for sizes that it could not fill is 4 bytes a block.
	const maxRatio = 128 << 10 / 4
	if !frame.HasFCS || frame.FrameContentSize > maxRatio*uint64(len(payload)) {
		return nil, errors.New("zstd: the frame states no possible size")
	}
	if frame.FrameContentSize > limit {
		return nil, errTooLarge
	}
	if c.zstd == nil {
		decoder, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecodeAllCapLimit(true))
		if err != nil {
			return nil, fmt.Errorf("zstd: %w", err)
		}
		c.zstd = decoder
	}
	plain, err := c.zstd.DecodeAll(payload, make([]byte, 0, frame.FrameContentSize))
	if err != nil {
		return nil, fmt.Errorf("zstd: %w", err)
	}
	return plain, nil
}

// decompressXZ decodes the one LZMA2 block of the stream that systemd writes.
// An xz reader would allocate whatever dictionary the stream asks for, up to
// 4 GiB; here it is no larger than the output. The object's hash is the check.
func decompressXZ(payload []byte, limit uint64) ([]byte, error) {
	const (
		magic            = "\xfd7zXZ\x00"
		streamHeaderSize = 12
	)
	if len(payload) <= streamHeaderSize || string(payload[:len(magic)]) != magic {
		return nil, errors.New("xz: no stream header")
	}
	blockStart := streamHeaderSize + 4*(int(payload[streamHeaderSize])+1)
	block := payload[min(blockStart, len(payload)):]
	size, err := lzma2Size(block)
	if err != nil {
		return nil, err
	}
	if size > limit {
		return nil, errTooLarge
	}
	reader, err := lzma.Reader2Config{DictCap: max(int(size), lzma.MinDictCap)}.NewReader2(bytes.NewReader(block))
	if err != nil {
		return nil, fmt.Errorf("xz: %w", err)
	}
	plain := make([]byte, size)
	if _, err := io.ReadFull(reader, plain); err != nil {
		return nil, fmt.Errorf("xz: %w", err)
	}
	return plain, nil
}

// lzma2Size adds up the sizes that a block's chunks state.
func lzma2Size(block []byte) (size uint64, err error) {
	for len(block) >= 5 && block[0] != 0 {
		control := block[0]
		plain := int(binary.BigEndian.Uint16(block[1:])) + 1
		stored := 3 + plain
		if control >= 0x80 { // compressed
			plain += int(control&0x1f) << 16
			stored = 5 + int(binary.BigEndian.Uint16(block[3:])) + 1
		}
		if control >= 0xc0 { // with a byte of properties
			stored++
		}
		size += uint64(plain)
		block = block[min(stored, len(block)):]
	}
	if len(block) == 0 || block[0] != 0 {
		return 0, errors.New("xz: block is cut short")
	}
	return size, nil
}

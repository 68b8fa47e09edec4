package textin

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
)

// xzGuard passes an xz file on while it follows the framing. The decoder would
// allocate whatever dictionary a block asks for, up to 4 GiB, and would take a
// file that is cut between blocks for a whole one.
type xzGuard struct {
	source *bufio.Reader
	// pending bytes have been looked at; next then looks at those that follow.
	pending int
	next    func() error
	// passed counts from the start of the file, to which all padding aligns.
	passed    int64
	checkSize int
	varints   uint64
}

var errXZ = errors.New("malformed xz framing")

func newXZGuard(source *bufio.Reader) *xzGuard {
	g := &xzGuard{source: source}
	g.next = g.streamHeader
	return g
}

func (g *xzGuard) Read(p []byte) (int, error) {
	for g.pending == 0 {
		if err := g.next(); err != nil {
			return 0, err
		}
	}
	n, err := g.source.Read(p[:min(len(p), g.pending)])
	g.pending -= n
	g.passed += int64(n)
	return n, unexpected(err)
}

func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func (g *xzGuard) streamHeader() error {
	const headerSize, paddingSize = 12, 4
	header, err := g.source.Peek(headerSize)
	switch {
	case len(header) == 0:
		return err
	case len(header) >= paddingSize && header[0] == 0:
		g.pending = paddingSize
		return nil
	case err != nil:
		return unexpected(err)
	}
	g.checkSize = 0
	if check := header[7] & 0x0f; check > 0 {
		g.checkSize = 4 << ((check - 1) / 3)
	}
	g.pending, g.next = headerSize, g.blockHeader
	return nil
}

func (g *xzGuard) blockHeader() error {
	first, err := g.source.Peek(1)
	if err != nil {
		return unexpected(err)
	}
	if first[0] == 0 {
		g.pending, g.next = 1, g.indexCount
		return nil
	}
	header, err := g.source.Peek((int(first[0]) + 1) * 4)
	if err != nil {
		return unexpected(err)
	}
	const lzma2Filter, largestCode = 0x21, 40
	flags, rest := header[1], header[2:]
	// Two optional sizes, then the filter's id and the size of its properties.
	var id, last uint64
	for range 2 + flags>>7 + flags>>6&1 {
		value, n := binary.Uvarint(rest)
		if n <= 0 || n == len(rest) {
			return errXZ
		}
		id, last, rest = last, value, rest[n:]
	}
	if flags&3 != 0 || id != lzma2Filter {
		return errors.New("only the LZMA2 filter is supported: unpack it with xz first")
	}
	if code := rest[0]; code >= largestCode || int64(2|code&1)<<(code/2+11) > MaxWindow {
		return errWindow
	}
	g.pending, g.next = len(header), g.chunk
	return nil
}

func (g *xzGuard) chunk() error {
	// At least an index and a footer follow any chunk, so this much is there.
	header, err := g.source.Peek(5)
	if err != nil {
		return unexpected(err)
	}
	switch control := header[0]; {
	case control == 0:
		g.pending, g.next = 1+int(-(g.passed+1)&3)+g.checkSize, g.blockHeader
	case control <= 2:
		g.pending = 3 + int(binary.BigEndian.Uint16(header[1:])) + 1
	case control < 0x80:
		return errXZ
	default:
		g.pending = 5 + int(control>>6&1) + int(binary.BigEndian.Uint16(header[3:])) + 1
	}
	return nil
}

func (g *xzGuard) varint() (uint64, error) {
	// The footer follows, so this much is there.
	ahead, err := g.source.Peek(binary.MaxVarintLen64)
	if err != nil {
		return 0, unexpected(err)
	}
	value, n := binary.Uvarint(ahead)
	if n <= 0 {
		return 0, errXZ
	}
	g.pending = n
	return value, nil
}

func (g *xzGuard) indexCount() error {
	records, err := g.varint()
	g.varints, g.next = 2*records, g.indexRecords
	return err
}

func (g *xzGuard) indexRecords() error {
	const checksumAndFooterSize = 4 + 12
	if g.varints == 0 {
		g.pending, g.next = int(-g.passed&3)+checksumAndFooterSize, g.streamHeader
		return nil
	}
	g.varints--
	_, err := g.varint()
	return err
}

package journal

import (
	"strings"

	"github.com/klauspost/compress/zstd"

	"github.com/auditline/auditline/pkg/events"
)

const (
	cacheSlotBits = 12
	// Text is copied into chunks, so that a field costs no allocation of its own.
	cacheChunkSize = 32 << 10
	// cacheTextLimit empties the cache before its slots keep too many chunks alive.
	cacheTextLimit = 2 << 20
)

// Cache remembers decoded data objects, most of which recur in many entries.
// It holds under 3 MiB however many readers share it, and they must not run
// concurrently. The zero value is ready for use.
type Cache struct {
	slots []cacheSlot
	chunk strings.Builder
	text  int
	// owners counts the readers, each of which takes the next number.
	owners uint64
	zstd   *zstd.Decoder
}

type cacheSlot struct {
	owner, offset uint64
	field         events.Field
}

func (c *Cache) slot(owner, offset uint64) *cacheSlot {
	if c.slots == nil {
		c.slots = make([]cacheSlot, 1<<cacheSlotBits)
	}
	const fibonacci = 0x9e3779b97f4a7c15
	return &c.slots[(offset+owner<<32)*fibonacci>>(64-cacheSlotBits)]
}

// keep returns a copy of payload, and whether it is small enough for a slot.
func (c *Cache) keep(payload []byte) (text string, small bool) {
	if len(payload) > cacheChunkSize/4 {
		return string(payload), false
	}
	if c.chunk.Cap()-c.chunk.Len() < len(payload) {
		if c.text += cacheChunkSize; c.text > cacheTextLimit {
			clear(c.slots)
			c.text = 0
		}
		c.chunk.Reset()
		c.chunk.Grow(cacheChunkSize)
	}
	start := c.chunk.Len()
	c.chunk.Write(payload)
	return c.chunk.String()[start:], true
}

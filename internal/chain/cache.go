package chain

import (
	"bytes"
	"container/list"
	"sync"

	"github.com/auditline/auditline/pkg/codec"
)

// cacheSize bounds the events that a cache keeps, by their size before compression.
const cacheSize = 64 << 20

// Cache lets the readers of a run in one process share the work of expanding it.
// They must not change the span. It is safe for concurrent use.
type Cache struct {
	readers int

	mu      sync.Mutex
	byHash  map[codec.Hash]*list.Element
	entries list.List
	size    int
}

type cached struct {
	before, after Link
	data          []byte
	span          Span
	size, readers int
}

// NewCache returns a cache that drops a run once that many readers have had it.
func NewCache(readers int) *Cache {
	return &Cache{readers: readers, byHash: map[codec.Hash]*list.Element{}}
}

// Offer stores a span that is known to be the run's.
func (c *Cache) Offer(run *Run, span Span) { c.put(run, span, c.readers) }

// Expand is run.Expand.
func (c *Cache) Expand(run *Run) (Span, error) {
	if span, found := c.take(run); found {
		return span, nil
	}
	span, err := run.Expand()
	if err == nil {
		c.put(run, span, c.readers-1)
	}
	return span, err
}

func (c *Cache) take(run *Run) (Span, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	element := c.byHash[run.After.Hash]
	if element == nil {
		return Span{}, false
	}
	// Only the very same run counts, since a hit stands for checking it.
	e := element.Value.(*cached)
	if e.before != run.Before.Link || e.after != run.After.Link || e.span.Log != run.Batch.Log ||
		e.size != cost(run) || len(e.span.Records) != run.Batch.Count || !bytes.Equal(e.data, run.Batch.Data) {
		return Span{}, false
	}
	if e.readers--; e.readers == 0 {
		c.drop(element)
	}
	return e.span, true
}

func cost(run *Run) int {
	const perRecord, perRun = 128, 512
	return run.Batch.Size + len(run.Batch.Data) + run.Batch.Count*perRecord + perRun
}

func (c *Cache) put(run *Run, span Span, readers int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if readers < 1 || c.byHash[run.After.Hash] != nil {
		return
	}
	e := &cached{before: run.Before.Link, after: run.After.Link, data: run.Batch.Data, span: span, size: cost(run), readers: readers}
	c.byHash[e.after.Hash], c.size = c.entries.PushBack(e), c.size+e.size
	for c.size > cacheSize {
		c.drop(c.entries.Front())
	}
}

func (c *Cache) drop(element *list.Element) {
	e := c.entries.Remove(element).(*cached)
	delete(c.byHash, e.after.Hash)
	c.size -= e.size
}

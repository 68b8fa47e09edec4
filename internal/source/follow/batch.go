package follow

import (
	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

const (
	// maxEntrySize leaves room in an event for its summary and encoding.
	maxEntrySize = events.MaxEventSize - 1<<20
	// skipCost is what a copy counts for, so that a long run of them still moves
	// the stored position now and then.
	skipCost = 64
)

// batch gathers one delivery.
type batch struct {
	delivery source.Delivery
	fields   []events.Field
	size     int
}

func (b *batch) add(entry *journal.Entry) {
	start := len(b.fields)
	b.fields = append(append(b.fields, entry.Fields...), events.Field{Name: journal.FieldCursor, Value: entry.Cursor.String()})
	fields := b.fields[start:len(b.fields):len(b.fields)]
	b.size += textSize(fields)
	b.delivery.Entries = append(b.delivery.Entries, source.Entry{Time: entry.Time(), Fields: fields})
}

func textSize(fields []events.Field) (size int) {
	for _, field := range fields {
		size += len(field.Name) + len(field.Value)
	}
	return size
}

func (b *batch) skip() { b.size += skipCost }

// lose merges losses that say the same: a vacuumed user journal leaves a hole
// for each of its entries.
func (b *batch) lose(loss source.Loss) {
	for i := range b.delivery.Losses {
		if known := &b.delivery.Losses[i]; known.Reason == loss.Reason && known.Detail == loss.Detail {
			known.Count += loss.Count
			return
		}
	}
	b.delivery.Losses = append(b.delivery.Losses, loss)
}

// fits reports whether entry may join what the batch holds.
func (b *batch) fits(entry *journal.Entry) bool {
	const cursorSize = 256 // at most
	return b.size == 0 || b.size+textSize(entry.Fields)+cursorSize <= source.MaxDeliverySize
}

func (b *batch) reset() {
	// Cleared, so that an idle follower keeps no large value alive.
	clear(b.fields)
	clear(b.delivery.Entries)
	*b = batch{fields: b.fields[:0], delivery: source.Delivery{Entries: b.delivery.Entries[:0]}}
}

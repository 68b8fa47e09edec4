// Package source is the contract between the collector and the places that it
// takes entries from. Each of those is a package below this one.
package source

import (
	"context"

	"github.com/auditline/auditline/pkg/events"
)

// Entry is a journal entry or fez record, before it is given a meaning and a number.
type Entry struct {
	// Time is in nanoseconds since the Unix epoch.
	Time int64
	// Fields may be in any order. The receiver sorts them in place.
	Fields []events.Field
}

// Reasons for a Loss. They become the loss event's target, so they never change.
const (
	LossUncleanStart = "unclean-start"
	LossSpoolFull    = "spool-full"
	LossSpoolDamaged = "spool-damaged"
	LossRefused      = "refused"
	LossVacuumed     = "vacuumed"
	LossUnreadable   = "unreadable"
)

// Loss reports entries that will never become events.
type Loss struct {
	Reason string
	// Count is 0 when it is not known.
	Count uint64
	// Detail says in a sentence what happened.
	Detail string
}

// Delivery is what a source has read in one step.
type Delivery struct {
	// Losses come before Entries in the log.
	Losses  []Loss
	Entries []Entry
	// Source and Position are set by sources that can resume. Position is stored
	// in one atomic write with the events, so keep it to a few kilobytes, and
	// the entries to MaxDeliverySize unless there is only one.
	Source   string
	Position []byte
}

// MaxDeliverySize is the most text that a delivery of several entries should hold.
const MaxDeliverySize = 512 << 10

// Sink takes deliveries. It is safe for concurrent use.
type Sink interface {
	// Take copies what it needs before it returns, so the caller may then reuse
	// the delivery's memory. It blocks while there is no room.
	Take(ctx context.Context, delivery Delivery) error
	// Position returns what was last stored for a source, or nil.
	Position(source string) []byte
}

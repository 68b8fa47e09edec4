// Package report lets each chainer, exporter and syncer describe itself in the
// state bucket, for `auditline status`. No stage acts on a report.
//
// A stage's reports lie under numbered keys. A replica takes the lowest number
// that no live one has, so replicas that come and go leave no growing trail.
package report

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/wire"
)

const (
	// Interval is how often a replica repeats its report.
	Interval = 5 * time.Second
	// StaleAfter is four missed reports.
	StaleAfter = 4 * Interval
	// maxReplicas is twice the most partitions, which is room for a rolling update.
	maxReplicas = 512
	maxReason   = 1 << 10
)

// Report is what one replica says of itself.
type Report struct {
	// ID is random, and lasts as long as the replica runs.
	ID string `msgpack:"id"`
	// Name is the host and process, as in a sink's roster.
	Name    string `msgpack:"name"`
	Version string `msgpack:"version"`
	// Uptime is how long it had run. Durations need no clock in common with the reader.
	Uptime time.Duration `msgpack:"uptime"`
	// Unready says why it accepts no work, and UnreadyFor how long that had lasted.
	Unready    string        `msgpack:"unready,omitempty"`
	UnreadyFor time.Duration `msgpack:"unready_for,omitempty"`
	// Stopped means that it ended cleanly.
	Stopped bool `msgpack:"stopped,omitempty"`

	// Signing is set by a chainer that has a key.
	Signing bool `msgpack:"signing,omitempty"`
	// Sinks are those that a chainer keeps messages for, beside the archive.
	Sinks []string `msgpack:"sinks,omitempty"`
}

var format = wire.Format[Report]{Letter: 'U', Version: 1, Limit: 16 << 10}

// Stored is a report as the broker has it.
type Stored struct {
	Report
	// Time is by the broker's clock.
	Time time.Time

	revision uint64
}

// Live reports whether the replica still runs at now, by the broker's clock.
func (s Stored) Live(now time.Time) bool { return !s.Stopped && now.Sub(s.Time) <= StaleAfter }

// Load returns the reports of a stage's replicas, past ones included, in the order of their keys.
func Load(ctx context.Context, b *bus.Bus, role bus.Role) ([]Stored, error) {
	var reports []Stored
	for number := range maxReplicas {
		entry, err := b.GetState(ctx, bus.ReportKey(role, number))
		if errors.Is(err, bus.ErrNotFound) {
			break
		}
		stored := Stored{Time: time.Unix(0, entry.Time), revision: entry.Revision}
		if err == nil {
			stored.Report, err = format.Decode(entry.Value)
		}
		switch {
		case errors.Is(err, wire.ErrMalformed):
			stored.Report = Report{Stopped: true}
		case errors.Is(err, wire.ErrNewer):
			stored.Report = Report{Name: "unknown", Version: "newer"}
		case err != nil:
			return nil, fmt.Errorf("read reports of %s: %w", role, err)
		}
		reports = append(reports, stored)
	}
	return reports, nil
}

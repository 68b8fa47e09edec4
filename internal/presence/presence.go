// Package presence stores when each collector was last heard from. An idle
// collector still asks about its log, which tells it from a dead one.
package presence

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/wire"
)

const (
	// SaveInterval is how stale the stored times may be.
	SaveInterval = 10 * time.Second
	// SilentAfter is four missed heartbeats.
	SilentAfter = 4 * bus.HeartbeatInterval
)

// Heard is a collector's last question.
type Heard struct {
	LogID uint64 `msgpack:"log"`
	// At is by the chainer's clock, in seconds since the Unix epoch.
	At int64 `msgpack:"at"`
	// Spooled counts the log's events, and Chained those that had been chained.
	Spooled uint64 `msgpack:"spooled"`
	Chained uint64 `msgpack:"chained"`
	// Stopped means that the collector said it was stopping.
	Stopped bool `msgpack:"stopped,omitempty"`
	// Waiting says why the chainer was taking nothing from it.
	Waiting string `msgpack:"waiting,omitempty"`
}

// Silent reports whether the collector should have been heard from by now.
func (h Heard) Silent(now time.Time) bool { return now.Sub(time.Unix(h.At, 0)) > SilentAfter }

// Hosts maps host names to their last question.
type Hosts map[string]Heard

var format = wire.Format[Hosts]{Letter: 'H', Version: 1, Limit: bus.MaxPayload}

// Load returns the hosts of one partition.
func Load(ctx context.Context, b *bus.Bus, partition int) (Hosts, error) {
	entry, err := b.GetState(ctx, bus.HeardKey(partition))
	var hosts Hosts
	if err == nil {
		hosts, err = format.Decode(entry.Value)
	}
	if errors.Is(err, bus.ErrNotFound) || errors.Is(err, wire.ErrMalformed) {
		return Hosts{}, nil
	} else if err != nil {
		return nil, fmt.Errorf("read hosts of partition %d: %w", partition, err)
	}
	return hosts, nil
}

// Save replaces the hosts of one partition.
func Save(ctx context.Context, b *bus.Bus, partition int, hosts Hosts) error {
	return b.PutState(ctx, bus.HeardKey(partition), format.Encode(&hosts))
}

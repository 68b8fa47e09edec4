package collector

import (
	"context"
	"fmt"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/spool"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// How long to wait for the archive to have the part that both chains may share.
	archivePatience = 15 * time.Second
	probeTries      = 3
)

// split ends a log that someone else has written to: a clone of this machine, or
// this machine before its spool was put back from a snapshot.
func (s *shipper) split(ctx context.Context, p bus.Progress) error {
	limit := min(p.Chained.Next, s.source.Synced().Next)
	for deadline := time.Now().Add(archivePatience); p.Archived.Next < limit && time.Now().Before(deadline); {
		if !retry.Sleep(ctx, maxPause/4) {
			return ctx.Err()
		}
		var err error
		if p, err = s.bus.Ask(ctx, bus.Question{Log: s.source.ID, Confirmed: s.confirmed, Spooled: limit}); err != nil {
			return err
		}
	}
	shared, err := s.shared(ctx, min(limit, p.Archived.Next))
	if err != nil {
		return err
	}
	return s.end(ctx, shared, reasonDiverged, fmt.Sprintf(
		"log %v holds events that this spool did not write, as after cloning a machine or restoring a snapshot", s.source.ID))
}

// shared bisects for the last frame, within limit, that the archive has as we do.
// Where no archive answers it counts a frame as missing: better twice than never.
func (s *shipper) shared(ctx context.Context, limit uint64) (uint64, error) {
	low, high := s.confirmed, limit
	for low < high {
		middle := low + (high-low)/2
		before, after, err := s.source.Around(middle)
		if err != nil {
			return 0, err
		}
		same := false
		for try := 0; try < probeTries && after.Next <= high; try++ {
			if theirs, err := s.bus.Probe(ctx, s.source.ID, after.Next); err == nil {
				same = theirs == after
				break
			}
		}
		if same {
			low = after.Next
		} else {
			high = min(before.Next, middle)
		}
	}
	return low, ctx.Err()
}

// atHole is called when the next frame to send is damaged. The chain cannot go
// on without it, so once all before it is archived, the rest moves to a new log.
func (s *shipper) atHole(ctx context.Context) error {
	if s.confirmed < s.sent {
		return nil
	}
	return s.end(ctx, s.sent, source.LossSpoolDamaged, "the previous log cannot go on, because its spool is damaged")
}

func (s *shipper) end(ctx context.Context, kept uint64, reason, detail string) error {
	s.log.Error("starting a new log", "previous", s.source.ID.String(), "after", kept, "why", detail)
	// Once begun, the move must be finished, whatever the chainer says next.
	err := retry.Until(ctx, s.log, "moving events to a new log", func() error { return s.carry(ctx, s.source, kept, reason, detail) })
	if err != nil {
		return err
	}
	s.metrics.newLogs.Inc()
	return errLogEnded
}

func (c *collector) carry(ctx context.Context, log *spool.Log, kept uint64, reason, detail string) error {
	c.carrying.Lock()
	defer c.carrying.Unlock()
	return c.spool.Carry(ctx, log, kept, newLogNotice(log.ID, kept, reason, detail), func(count uint64) events.Event {
		return c.lossEvent(source.Loss{Reason: source.LossSpoolDamaged, Count: count, Detail: fmt.Sprintf("part of the spool of log %v cannot be read", log.ID)})
	})
}

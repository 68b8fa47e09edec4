package group

import (
	"context"
	"errors"
	"fmt"

	"github.com/auditline/auditline/internal/bus"
)

// Oldest returns the position of the oldest message that a sink has not taken
// for good. It is zero when the sink has taken everything.
func Oldest(ctx context.Context, b *bus.Bus, roster Roster) (bus.Position, error) {
	var oldest bus.Position
	safe := map[bus.Position]bus.Position{}
	for partition, slot := range roster.Slots {
		position, checked := safe[slot.Position]
		if !checked {
			var err error
			if position, err = b.Recheck(ctx, slot.Position); err != nil {
				return bus.Position{}, err
			}
			safe[slot.Position] = position
		}
		if oldest.Seq != 0 && position.Seq+1 >= oldest.Seq {
			continue
		}
		next, err := b.Following(ctx, partition, position)
		if errors.Is(err, bus.ErrNotFound) {
			continue
		} else if err != nil {
			return bus.Position{}, err
		}
		if oldest.Seq == 0 || next.Seq < oldest.Seq {
			oldest = next
		}
	}
	return oldest, nil
}

// CaughtUp returns nil once a sink has taken everything in CHAINED for good.
func CaughtUp(ctx context.Context, b *bus.Bus, sink string) error {
	roster, _, err := Read(ctx, b, sink)
	if err != nil {
		return err
	}
	oldest, err := Oldest(ctx, b, roster)
	if err == nil && oldest.Seq != 0 {
		return fmt.Errorf("%s has not taken message %d", sink, oldest.Seq)
	}
	return err
}

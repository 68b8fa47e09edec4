package exporter

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/wire"
	"github.com/auditline/auditline/pkg/events"
)

// After the broker has lost writes, replicas get this long to say what they hold.
const heldGrace = 5 * time.Second

type heldLog struct {
	Log events.Log      `msgpack:"log"`
	IDs events.RangeSet `msgpack:"ids"`
}

var heldFormat = wire.Format[[]heldLog]{Letter: 'V', Version: 1, Limit: bus.MaxPayload}

// exchangeHeld tells the other replicas which records this volume has, and learns
// theirs. Positions alone keep volumes apart until the broker loses writes: then
// a record can come again, to a replica that does not have it.
func (f *files) exchangeHeld(ctx context.Context, term *group.Term) error {
	own := f.writer.Volume()
	var held []heldLog
	for log, ids := range f.writer.Held() {
		held = append(held, heldLog{log, ids})
	}
	if len(held) > 0 {
		if err := f.bus.PutState(ctx, bus.HeldKey(own), heldFormat.Encode(&held)); errors.Is(err, bus.ErrTooLarge) {
			f.log.Warn("other replicas cannot be told what this volume holds", "error", err)
		} else if err != nil {
			return err
		}
	}
	unread := slices.Contains(term.Positions(term.Start), bus.Position{})
	afterLoss := term.Rewound || unread && f.bus.Deployment().State == bus.Restored
	if afterLoss && !f.settings.Alone && !retry.Sleep(ctx, heldGrace) {
		return ctx.Err()
	}
	volumes, err := f.bus.HeldVolumes(ctx)
	if err != nil {
		return err
	}
	for _, volume := range slices.DeleteFunc(volumes, func(v string) bool { return v == own }) {
		if err := f.exclude(ctx, volume); err != nil {
			return err
		}
	}
	return nil
}

func (f *files) exclude(ctx context.Context, volume string) error {
	entry, err := f.bus.GetState(ctx, bus.HeldKey(volume))
	if err != nil {
		return err
	}
	held, err := heldFormat.Decode(entry.Value)
	if err != nil {
		f.log.Warn("what another volume holds cannot be read", "volume", volume, "error", err)
		return nil
	}
	ids := make(map[events.Log]events.RangeSet, len(held))
	for _, h := range held {
		ids[h.Log] = h.IDs
	}
	f.writer.Exclude(ids)
	return nil
}

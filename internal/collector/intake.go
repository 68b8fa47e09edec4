package collector

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/rules"
	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/spool"
	"github.com/auditline/auditline/pkg/events"
)

// intake is the sink of all sources. It turns entries into events, and decides
// what happens to them while the spool is full.
type intake struct {
	*collector
	rules *rules.Set
	// running ends when the collector is told to stop.
	running context.Context
	stop    context.CancelFunc
	// spare holds event slices between deliveries.
	spare chan []events.Event

	mu sync.Mutex
	// outage is the current stretch of a full spool, or nil.
	outage    *outage
	reporters sync.WaitGroup
}

type outage struct {
	since   time.Time
	cause   error
	dropped uint64
}

func newIntake(ctx context.Context, c *collector, ruleSet *rules.Set) *intake {
	in := &intake{collector: c, rules: ruleSet, spare: make(chan []events.Event, 2)}
	in.running, in.stop = context.WithCancel(ctx)
	return in
}

func (in *intake) Position(name string) []byte { return in.spool.Mark(name) }

func (in *intake) Take(ctx context.Context, delivery source.Delivery) error {
	var list []events.Event
	select {
	case list = <-in.spare:
	default:
	}
	list = in.describe(list, delivery)
	defer func() {
		clear(list)
		select {
		case in.spare <- list[:0]:
		default:
		}
	}()
	var refused source.Loss
	entry := spool.Entry{
		Events: list, Mark: spool.Mark{Source: delivery.Source, Position: delivery.Position},
		Refused: func(err error) {
			refused = source.Loss{Reason: source.LossRefused, Count: refused.Count + 1, Detail: err.Error()}
		},
	}
	err := in.append(ctx, entry)
	if refused.Count > 0 {
		in.lose(refused)
	}
	return err
}

func (in *intake) describe(list []events.Event, delivery source.Delivery) []events.Event {
	for _, loss := range delivery.Losses {
		list = append(list, in.lossEvent(loss))
	}
	for _, entry := range delivery.Entries {
		if !slices.IsSortedFunc(entry.Fields, func(a, b events.Field) int { return strings.Compare(a.Name, b.Name) }) {
			events.SortFields(entry.Fields)
		}
		list = append(list, events.Event{Host: in.host, Time: max(entry.Time, 0), Fields: entry.Fields})
		event := &list[len(list)-1]
		in.rules.Describe(event)
		if !in.settings.Filter.Match(event) {
			list = list[:len(list)-1]
			in.metrics.filtered.Inc()
		}
	}
	return list
}

func (in *intake) append(ctx context.Context, entry spool.Entry) error {
	resumable := entry.Mark.Source != ""
	for len(entry.Events) > 0 || resumable {
		taken, err := in.spool.Append(entry)
		in.metrics.events.Add(float64(taken))
		if !errors.Is(err, spool.ErrFull) {
			return err
		}
		entry.Events = entry.Events[taken:]
		if resumable {
			// The entries stay in their file, so waiting loses nothing.
			in.noteFull(err, 0)
			if err := in.spool.AwaitRoom(ctx); err != nil {
				return err
			}
			continue
		}
		if in.settings.WhenFull == whenFullDrop || in.running.Err() != nil {
			in.noteFull(err, uint64(len(entry.Events)))
			return nil
		}
		in.noteFull(err, 0)
		_ = in.spool.AwaitRoom(in.running) // If the collector is stopping, the next round drops.
	}
	return nil
}

// noteFull adds to the current outage, which is reported when it ends.
func (in *intake) noteFull(cause error, dropped uint64) {
	in.metrics.dropped.Add(float64(dropped))
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.outage == nil {
		in.outage = &outage{since: time.Now(), cause: cause}
		in.metrics.spoolFull.Set(1)
		in.log.Error("the spool is full: restore the way to the chainers, free the disk or raise AUDITLINE_SPOOL_SIZE",
			"datagrams", in.settings.WhenFull, "cause", cause)
		in.reporters.Go(func() {
			if in.spool.AwaitRoom(in.running) == nil {
				in.endOutage()
			}
		})
	}
	in.outage.dropped += dropped
}

func (in *intake) endOutage() {
	in.mu.Lock()
	ended := in.outage
	in.outage = nil
	in.metrics.spoolFull.Set(0)
	in.mu.Unlock()
	if ended == nil {
		return
	}
	detail := fmt.Sprintf("from %s for %v: %v", ended.since.UTC().Format(time.RFC3339), time.Since(ended.since).Round(time.Millisecond), ended.cause)
	if ended.dropped > 0 {
		in.lose(source.Loss{Reason: source.LossSpoolFull, Count: ended.dropped, Detail: "datagrams were dropped " + detail})
		return
	}
	in.record(ownEvent(events.TypeNotice, "auditline.blocked", source.LossSpoolFull, events.Failure, "sources had to wait "+detail))
}

// close reports an outage that is still going on. The sources have ended.
func (in *intake) close() {
	in.stop()
	in.reporters.Wait()
	in.endOutage()
}

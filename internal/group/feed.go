package group

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/wire"
)

// How often a feed checks that the broker still has what it has read.
const recheckInterval = 5 * time.Second

// Item is a run with its records recomputed and checked.
type Item struct {
	bus.Commit
	Span chain.Span
}

// Feed reads some partitions of CHAINED, each from its own position.
type Feed struct {
	// Position is that of the last message read.
	Position bus.Position
	// Pending counts the messages after it.
	Pending uint64
	// Restated, if set, is told of each run that only restates a head.
	Restated func(*chain.Run)

	term    *Term
	metrics *Metrics
	spans   *chain.Cache
	reader  *bus.Reader
	from    map[int]bus.Position
	checked time.Time
}

// OpenFeed starts reading partitions, each after its entry in from.
func (t *Term) OpenFeed(ctx context.Context, partitions []int, from []bus.Position, metrics *Metrics, spans *chain.Cache) (*Feed, error) {
	f := &Feed{term: t, metrics: metrics, spans: spans, from: map[int]bus.Position{}, checked: time.Now()}
	for i, partition := range partitions {
		f.from[partition] = from[i]
	}
	f.Position = slices.MinFunc(from, func(a, b bus.Position) int { return cmp.Compare(a.Seq, b.Seq) })
	var err error
	f.reader, err = t.Bus.OpenReader(ctx, bus.Selection{Partitions: partitions}, f.Position.Seq)
	return f, err
}

// Close ends the feed.
func (f *Feed) Close() { f.reader.Close() }

// Next reads one message, waiting up to wait or until ctx ends. It returns nil if
// none came, or if the message holds nothing for the sink.
func (f *Feed) Next(ctx context.Context, wait time.Duration) (*Item, error) {
	msg, err := f.reader.Next(ctx, wait)
	if err == nil && time.Since(f.checked) > recheckInterval {
		err = f.recheck(ctx)
	}
	if err != nil || msg == nil {
		return nil, err
	}
	item, err := f.open(ctx, msg)
	if err != nil {
		return nil, err
	}
	f.Position, f.Pending = msg.Position, msg.Pending
	return item, nil
}

func (f *Feed) recheck(ctx context.Context) error {
	safe, err := f.term.Bus.Recheck(ctx, f.Position)
	if err == nil && safe != f.Position {
		return errors.New("the broker no longer has the last message that was read")
	}
	f.checked = time.Now()
	return err
}

func (f *Feed) open(ctx context.Context, msg *bus.Message) (*Item, error) {
	if msg.Position.Seq <= f.from[msg.Partition].Seq {
		return nil, nil
	}
	if msg.Err == nil && msg.Batch.Count == 0 {
		if f.Restated != nil {
			f.Restated(&msg.Run)
		}
		return nil, nil
	}
	item := &Item{Commit: msg.Commit}
	err := msg.Err
	if err == nil {
		item.Span, err = f.spans.Expand(&msg.Run)
	}
	switch {
	case err == nil:
		return item, nil
	case errors.Is(err, wire.ErrNewer):
		// This is a real run, and skipping it would leave a hole.
		return nil, fmt.Errorf("message %d of %s: %w", msg.Position.Seq, bus.ChainedStream, err)
	}
	if err := f.term.Bus.Bury(ctx, f.term.Sink, msg, err); err != nil {
		return nil, fmt.Errorf("set aside message %d: %w", msg.Position.Seq, err)
	}
	f.metrics.deadLetters.Inc()
	f.term.Log.Error("a message was set aside; `auditline dead list` shows it", "seq", msg.Position.Seq, "error", err)
	return nil, nil
}

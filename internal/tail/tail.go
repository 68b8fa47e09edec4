// Package tail follows chained events as they are committed.
package tail

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/wire"
	"github.com/auditline/auditline/pkg/events"
)

// quietWait is how soon a reader that gets nothing looks at its connection.
const quietWait = 500 * time.Millisecond

// Options say what to follow.
type Options struct {
	// Connect is called anew after each failure, since `up` moves to another port when it restarts.
	Connect func(context.Context) (*bus.Bus, error)
	// Host picks one host. Empty means all.
	Host string
	// Since starts this far back, as far as CHAINED reaches.
	Since time.Duration
	// Started is called once, when nothing that is chained from then on can be missed.
	Started func()
	Log     *slog.Logger
}

type follower struct {
	Options
	deliver func(chain.Span) error

	// since, by the broker's clock, stands in for position until a message has come.
	since    time.Time
	position bus.Position
	// next holds each log's first id that was not delivered yet.
	next map[events.Log]uint64
}

// final is an error that another connection would not cure.
type final struct{ error }

func (f final) Unwrap() error { return f.error }

// Follow delivers each record once, in its log's order, until ctx ends or deliver
// fails. Only the first connection has to succeed; later ones are tried for ever.
func Follow(ctx context.Context, options Options, deliver func(chain.Span) error) error {
	f := &follower{Options: options, deliver: deliver, next: map[events.Log]uint64{}}
	var failure error
	_ = retry.Until(ctx, f.Log, "following", func() error {
		err := f.follow(ctx)
		if ctx.Err() == nil && (f.since.IsZero() || errors.As(err, new(final))) {
			failure, err = err, nil
		}
		return err
	})
	return failure
}

func (f *follower) follow(ctx context.Context) error {
	b, err := f.Connect(ctx)
	if err != nil {
		return err
	}
	defer b.Close()
	reader, err := f.open(ctx, b)
	if err != nil {
		return err
	}
	defer reader.Close()
	for ctx.Err() == nil {
		msg, err := reader.Next(ctx, quietWait)
		if err == nil && msg == nil {
			err = b.Connected()
		} else if err == nil {
			err, f.position = f.take(msg), msg.Position
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (f *follower) open(ctx context.Context, b *bus.Bus) (*bus.Reader, error) {
	since := f.since
	if since.IsZero() {
		now, err := b.Now(ctx)
		if err != nil {
			return nil, err
		}
		since = now.Add(-f.Since)
	}
	position, err := b.Recheck(ctx, f.position)
	if err == nil && position.Seq == 0 {
		position.Seq, err = b.FirstSince(ctx, since)
		position.Seq--
	}
	if err != nil {
		return nil, err
	}
	reader, err := b.OpenReader(ctx, bus.Selection{Host: f.Host}, position.Seq)
	if err == nil && f.since.IsZero() {
		f.since = since
		f.Started()
	} else if err == nil {
		f.Log.Info("following again")
	}
	return reader, err
}

func (f *follower) take(msg *bus.Message) error {
	var span chain.Span
	err := msg.Err
	if err == nil {
		span, err = msg.Expand()
	}
	if errors.Is(err, wire.ErrNewer) {
		return final{fmt.Errorf("message %d of %s: %w", msg.Position.Seq, bus.ChainedStream, err)}
	} else if err != nil {
		f.Log.Warn("passing over a message that cannot be read", "seq", msg.Position.Seq, "error", err)
		return nil
	}
	log := msg.Batch.Log
	next, known := f.next[log]
	if known && msg.Before.Next > next {
		f.Log.Warn("records left the stream before they were read; the archive has them",
			"log", log.String(), "first", next, "last", msg.Before.Next-1)
	}
	f.next[log] = max(next, msg.After.Next)
	// A broker that lost writes gets the same records again.
	repeated := min(next-min(next, msg.Before.Next), uint64(len(span.Records)))
	if span.Records = span.Records[repeated:]; len(span.Records) == 0 || msg.Position.Time < f.since.UnixNano() {
		return nil
	}
	if err := f.deliver(span); err != nil {
		return final{err}
	}
	return nil
}

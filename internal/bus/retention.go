package bus

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/auditline/auditline/internal/chain"
)

// After lost writes a reader goes back this much further, since the clocks of
// the servers in a cluster may differ.
const rewindMargin = time.Minute

// Recheck returns p if the broker still has the history that p was taken from.
// If the broker has lost it, Recheck returns an earlier position that is safe.
func (b *Bus) Recheck(ctx context.Context, p Position) (Position, error) {
	if p.Seq == 0 {
		return p, nil
	}
	msg, err := b.get(ctx, ChainedStream, getRequest{Seq: p.Seq})
	if err == nil && msg.position() == p {
		return p, nil
	} else if err != nil && !errors.Is(err, ErrNotFound) {
		return p, err
	}
	usage, err := b.Usage(ctx, ChainedStream)
	if err != nil || p.Seq < usage.FirstSeq {
		return p, err
	}
	seq, err := b.FirstSince(ctx, time.Unix(0, p.Time).Add(-rewindMargin))
	if seq = min(seq, p.Seq); err != nil || seq <= 1 {
		return Position{}, err
	}
	msg, err = b.get(ctx, ChainedStream, getRequest{Seq: seq - 1})
	if errors.Is(err, ErrNotFound) {
		return Position{}, nil
	}
	return msg.position(), err
}

// FirstSince returns the sequence number from which CHAINED's messages are no older than t.
func (b *Bus) FirstSince(ctx context.Context, t time.Time) (uint64, error) {
	usage, err := b.Usage(ctx, ChainedStream)
	if err != nil {
		return 0, err
	}
	return b.search(ctx, chainedPrefix+">", usage.LastSeq+1, func(msg stored) bool { return !msg.Time.Before(t) })
}

// Following returns the position of a partition's first message after p, or ErrNotFound.
func (b *Bus) Following(ctx context.Context, partition int, p Position) (Position, error) {
	msg, err := b.get(ctx, ChainedStream, getRequest{Seq: p.Seq + 1, NextFor: partitionFilter(chainedPrefix, partition)})
	return msg.position(), err
}

// Trim removes CHAINED's messages before the sequence number keep, which every
// sink must have passed. A log's last message holds its head and is what Append
// compares with, so Trim first restates the heads that it would remove.
func (b *Bus) Trim(ctx context.Context, keep uint64) error {
	tips, err := b.Heads(ctx, "")
	if err != nil {
		return err
	}
	var failure error
	for _, tip := range tips {
		if tip.Position.Seq >= keep {
			continue
		}
		if failure == nil {
			run := chain.Restate(tip.Log, tip.Head)
			if _, failure = b.Append(ctx, &run, tip.Position.Seq); errors.Is(failure, ErrConflict) {
				// A write in flight also conflicts, and it may yet fail.
				failure, keep = nil, tip.Position.Seq
			}
		}
		if failure != nil {
			keep = tip.Position.Seq
		}
	}
	stream, err := b.stream(ctx, ChainedStream)
	// To the server, a purge up to 0 or 1 has other meanings.
	if err == nil && keep > max(stream.CachedInfo().State.FirstSeq, 1) {
		ctx, cancel := context.WithTimeout(ctx, 6*requestTimeout)
		defer cancel()
		err = stream.Purge(ctx, jetstream.WithPurgeSequence(keep))
	}
	if err = errors.Join(failure, err); err != nil {
		return fmt.Errorf("trim %s: %w", ChainedStream, err)
	}
	return nil
}

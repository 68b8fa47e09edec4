package syncer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/history"
	"github.com/auditline/auditline/internal/syncer/access"
	"github.com/auditline/auditline/internal/syncer/peer"
	"github.com/auditline/auditline/internal/syncer/site"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/logsync"
)

// parallelLogs are synced at a time, since each waits for the network and two disks.
const parallelLogs = 4

// Plan says what a sync does.
type Plan struct {
	Push, Pull bool
	// Hosts limits the sync, unless it is empty.
	Hosts access.Patterns
}

// Report says what a sync did, even one that failed.
type Report struct {
	Lossless bool
	// Logs counts the logs that either side has. Pushed and Pulled count events.
	Logs           int
	Pushed, Pulled uint64
}

// round is one sync with one peer.
type round struct {
	Plan
	local    *site.Site
	peer     *peer.Peer
	lossless bool
	// lowest holds an ACE peer's lowest ids, below which it would take events and never list them.
	lowest         map[events.Log]uint64
	pushed, pulled atomic.Uint64
}

// pair is one log on both sides. A side that lacks it has size 0.
type pair struct {
	log    events.Log
	ours   history.Held
	theirs peer.Head
	// wasOrigin is set if the peer has said before that it is the log's origin.
	wasOrigin bool
}

// Sync brings local and p up to date with each other, once. Trouble with one
// log does not stop the others. The error matches site.ErrDiverged if any
// history differs, and site.ErrConflict if a pulled event does.
func Sync(ctx context.Context, local *site.Site, p *peer.Peer, plan Plan) (Report, error) {
	listing, err := p.List(ctx)
	if err != nil {
		return Report{}, err
	}
	r := &round{Plan: plan, local: local, peer: p, lossless: listing.Lossless}
	pairs, err := r.pairs(ctx, listing.Heads)
	if err == nil && r.Push && !r.lossless {
		err = r.readLowestIDs(ctx)
	}
	if err != nil {
		return Report{}, err
	}
	var mu sync.Mutex
	var problems site.Problems
	problems.Add(listing.Skipped)
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallelLogs)
	for _, pair := range pairs {
		group.Go(func() error {
			if groupCtx.Err() != nil {
				return nil
			}
			err := r.sync(groupCtx, pair)
			if err != nil && !errors.Is(err, site.ErrDiverged) {
				err = fmt.Errorf("log %v: %w", pair.log, err)
				// Without a link or a broker, every other log would wait only to fail too.
				if groupCtx.Err() != nil || errors.As(err, new(net.Error)) || peer.Answered(err, http.StatusServiceUnavailable) {
					return err
				}
			}
			mu.Lock()
			defer mu.Unlock()
			problems.Add(err)
			return nil
		})
	}
	if err = group.Wait(); err == nil {
		err = ctx.Err()
	}
	report := Report{Lossless: r.lossless, Logs: len(pairs), Pushed: r.pushed.Load(), Pulled: r.pulled.Load()}
	return report, errors.Join(problems.Err(), err)
}

func (r *round) pairs(ctx context.Context, theirs []peer.Head) ([]*pair, error) {
	tips, err := r.local.Bus.Heads(ctx, "")
	if err != nil {
		return nil, err
	}
	ours, err := r.local.Held(ctx, tips...)
	if err != nil {
		return nil, err
	}
	origins, err := r.local.Origins(ctx, r.peer.String())
	if err != nil {
		return nil, err
	}
	pairs := map[events.Log]*pair{}
	of := func(log events.Log) *pair {
		if pairs[log] == nil {
			pairs[log] = &pair{log: log, wasOrigin: origins[log]}
		}
		return pairs[log]
	}
	for _, held := range ours {
		of(held.Log).ours = held
	}
	for _, head := range theirs {
		of(head.Log).theirs = head
	}
	maps.DeleteFunc(pairs, func(log events.Log, _ *pair) bool {
		return log.Host == site.NoticeHost || len(r.Hosts) > 0 && !r.Hosts.Match(log.Host)
	})
	return slices.SortedFunc(maps.Values(pairs), func(a, b *pair) int { return a.log.Compare(b.log) }), nil
}

func (r *round) readLowestIDs(ctx context.Context) error {
	r.lowest = map[events.Log]uint64{}
	for id, err := range r.peer.ReceiveIDs(ctx, logsync.Selection{}) {
		// Older peers lack the command.
		if err != nil && !errors.Is(err, logsync.ErrBadLine) && !errors.As(err, new(*logsync.StatusError)) {
			return err
		}
		if err == nil && len(r.lowest) < peer.MaxLogs {
			r.lowest[id.Log] = id.Seq
		}
	}
	return nil
}

// ourOwn reports whether this site made its chain of the log.
func (p *pair) ourOwn() bool { return p.ours.Next > 0 && p.ours.Kind != chain.Mirrored }

func (r *round) sync(ctx context.Context, p *pair) error {
	switch {
	case !r.lossless && p.wasOrigin:
		return errors.New("its origin no longer offers the lossless form, so its history cannot be checked; if another server has taken its address, run sync with --acknowledge")
	case !r.lossless:
		return r.syncLines(ctx, p)
	case p.ourOwn() && p.theirs.Origin() && (p.ours.Kind == chain.Pushed || p.theirs.Kind == chain.Pushed):
		// Both sites chained the events in the order in which they came, so neither copies the other.
		return r.syncLines(ctx, p)
	default:
		return r.syncChain(ctx, p)
	}
}

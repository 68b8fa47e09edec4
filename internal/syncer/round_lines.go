package syncer

import (
	"context"
	"errors"
	"fmt"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/logsync"
)

// eventsPerSend bounds a request, since ACE holds all of one in memory and
// stores none of it if the connection breaks.
const eventsPerSend = 20_000

// syncLines exchanges the missing events of one log as ACE's lines.
func (r *round) syncLines(ctx context.Context, p *pair) error {
	var errPush, errPull error
	if r.Push {
		unwanted := events.RangeSet{{Last: max(r.lowest[p.log], 1) - 1}}
		errPush = r.pushLines(ctx, p.log, p.ours.Readable.Subtract(p.theirs.Seqs).Subtract(unwanted))
	}
	if missing := p.theirs.Seqs.Subtract(p.ours.Seqs); r.Pull && len(missing) > 0 {
		errPull = r.pullLines(ctx, p.log, missing)
	}
	return errors.Join(errPush, errPull)
}

func (r *round) pushLines(ctx context.Context, log events.Log, missing events.RangeSet) error {
	for len(missing) > 0 {
		part := firstOf(missing, eventsPerSend)
		err := r.peer.Send(ctx, func(send func(*events.Event) error) error { return r.local.Events(ctx, log, part, send) })
		if err != nil {
			return err
		}
		r.pushed.Add(part.Count())
		missing = missing.Subtract(part)
	}
	return nil
}

func (r *round) pullLines(ctx context.Context, log events.Log, missing events.RangeSet) error {
	intake := r.local.Intake(r.peer.String())
	var received uint64
	lines := r.peer.Receive(ctx, logsync.Selection{Host: log.Host, LogID: log.ID, Seqs: missing})
	err := takeAll(ctx, intake, lines, func(e *events.Event) error {
		if e.Log() != log {
			return fmt.Errorf("the peer sent an event of %v, which was not asked for", e.Log())
		}
		received++
		return nil
	})
	r.pulled.Add(intake.Added)
	if err = errors.Join(err, intake.Problems.Err()); err == nil && received < missing.Count() {
		return fmt.Errorf("the peer lists %d events that are missing here, but sent %d", missing.Count(), received)
	}
	return err
}

// firstOf returns the lowest numbers of a set, at most limit of them.
func firstOf(set events.RangeSet, limit uint64) events.RangeSet {
	var first events.RangeSet
	for _, r := range set {
		if limit == 0 {
			break
		}
		r.Last = min(r.Last, r.First+limit-1)
		first, limit = append(first, r), limit-(r.Last-r.First+1)
	}
	return first
}

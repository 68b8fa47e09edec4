package chainer

import (
	"context"
	"fmt"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
)

// A head that this archive has not reached is read again after this long. The
// broker may have lost it, or another volume may have it.
const unarchivedRecheck = 5 * time.Second

// answer tells a collector how far its log is chained and archived.
func (p *partition) answer(ctx context.Context, q bus.Question) (bus.Progress, error) {
	head := p.cached(q.Log)
	head.Lock()
	defer head.Unlock()
	unarchived := q.Confirmed < head.tip.Next && p.archiver.archived(p.number, head.tip).Next < head.tip.Next
	if q.Confirmed > head.tip.Next || unarchived && time.Since(head.confirmed) > unarchivedRecheck {
		head.confirmed = time.Time{}
	}
	waiting, err := p.load(ctx, head, chain.Collected)
	if err != nil {
		return bus.Progress{}, err
	}
	if waiting == "" && q.Confirmed > head.tip.Next {
		waiting = fmt.Sprintf("an archive had %d records of this log, and the broker has %d: "+
			"start the chainer with that archive, or run `auditline restore --broker`", q.Confirmed, head.tip.Next)
		err = p.bus.RequestHealing(q.Log)
	}
	progress := bus.Progress{
		Log: q.Log, Kind: head.tip.Kind, Chained: head.tip.Link, Archived: p.archiver.archived(p.number, head.tip),
		Gap: head.gap, Queued: time.Duration(p.queued.Load()), Waiting: waiting,
	}
	head.gap = false
	p.census.hear(q, progress)
	return progress, err
}

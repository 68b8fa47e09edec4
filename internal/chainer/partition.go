package chainer

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// maxCachedHeads bounds a partition's memory. Other heads are read again when needed.
	maxCachedHeads = 4096
	// A commit under way gets this long to finish when the term ends.
	commitGrace = time.Second
)

// partition chains the logs of the hosts that hash to one number.
type partition struct {
	*chainer
	number int
	census *census
	// queued is the time.Duration that the last message had waited.
	queued atomic.Int64

	mu    sync.Mutex
	heads map[events.Log]*cachedHead
}

// cachedHead only saves reads. If it is stale, the commit fails and it is read again.
type cachedHead struct {
	sync.Mutex
	tip bus.Tip
	// confirmed is when the broker last showed tip, or zero if it must be read.
	confirmed time.Time
	// gap is set when a batch came out of turn, until the collector has been told.
	gap bool
}

func newPartition(c *chainer, number int) *partition {
	return &partition{chainer: c, number: number, census: newCensus(c, number), heads: map[events.Log]*cachedHead{}}
}

func (p *partition) run(ctx context.Context) {
	var counting sync.WaitGroup
	defer counting.Wait()
	counting.Go(func() { p.census.run(ctx) })
	_ = retry.Until(ctx, p.log, "answering collectors", func() error {
		return p.bus.ServeQuestions(ctx, p.number, func(q bus.Question) (bus.Progress, error) { return p.answer(ctx, q) })
	})
	_ = retry.Until(ctx, p.log.With("partition", p.number), "chaining", func() error { return p.consume(ctx) })
}

func (p *partition) consume(ctx context.Context) error {
	queue, err := p.bus.OpenQueue(ctx, p.number)
	if err != nil {
		return err
	}
	defer queue.Close()
	finishing, cancel := retry.Linger(ctx, commitGrace)
	defer cancel()
	for ctx.Err() == nil {
		if err := p.room.await(ctx, p.log); err != nil {
			return err
		}
		work, err := queue.Next(ctx)
		if err != nil {
			return err
		}
		p.queued.Store(int64(work.Queued()))
		receipt, err := p.handle(finishing, work)
		if err != nil {
			work.Return()
			return err
		}
		// A crash here leaves the message in RAW, and the head then drops it as a repeat.
		work.Finish(receipt)
	}
	return nil
}

// malformed marks an error as the message's own fault.
type malformed struct{ error }

func (p *partition) handle(ctx context.Context, work *bus.Work) (bus.Receipt, error) {
	reason := work.Err
	if reason == nil {
		receipt, err := p.commit(ctx, work.Submission)
		if !errors.As(err, new(malformed)) && !errors.Is(err, bus.ErrTooLarge) {
			return receipt, err
		}
		reason = err
	}
	if err := work.Bury(ctx, reason); err != nil {
		return bus.Receipt{}, err
	}
	p.metrics.deadLetters.Inc()
	p.log.Error("a message was set aside; `auditline dead list` shows it", "partition", p.number, "error", reason)
	return bus.Receipt{Refused: bus.RefusedMalformed, Detail: reason.Error()}, nil
}

func (p *partition) commit(ctx context.Context, s bus.Submission) (bus.Receipt, error) {
	head := p.cached(s.Batch.Log)
	head.Lock()
	defer head.Unlock()
	for {
		wasCached := !head.confirmed.IsZero()
		waiting, err := p.load(ctx, head, s.Kind)
		if err != nil || waiting != "" {
			return bus.Receipt{Refused: bus.RefusedWaiting, Detail: waiting}, err
		}
		plan, err := sequence(head.tip.Head, s)
		if err != nil {
			return bus.Receipt{}, malformed{err}
		}
		if plan.run.Batch.Count == 0 && wasCached {
			// No commit will test this head, so the answer needs a fresh one.
			head.confirmed = time.Time{}
			continue
		}
		if plan.run.Batch.Count > 0 {
			p.settings.Spans.Offer(&plan.run, plan.added)
			err = p.append(ctx, head, &plan.run)
		}
		if !errors.Is(err, bus.ErrConflict) {
			if err == nil {
				head.gap = head.gap || plan.receipt.Refused == bus.RefusedGap
				p.metrics.count(plan)
			}
			return plan.receipt, err
		}
		p.metrics.lostRaces.Inc()
	}
}

func (p *partition) append(ctx context.Context, head *cachedHead, run *chain.Run) error {
	head.confirmed = time.Time{}
	seq, err := p.bus.Append(ctx, run, head.tip.Position.Seq)
	if err != nil {
		return err
	}
	// The run is committed. The broker's time for it is not known here.
	p.room.use(len(run.Batch.Data))
	head.tip.Head, head.tip.Position, head.confirmed = run.After, bus.Position{Seq: seq}, time.Now()
	return nil
}

func (p *partition) cached(log events.Log) *cachedHead {
	p.mu.Lock()
	defer p.mu.Unlock()
	head := p.heads[log]
	if head == nil {
		for other := range p.heads {
			if len(p.heads) < maxCachedHeads {
				break
			}
			delete(p.heads, other)
		}
		head = &cachedHead{tip: bus.Tip{Log: log}}
		p.heads[log] = head
	}
	return head
}

// load reads the head if it is not cached. If the head cannot be trusted for a
// submission of the given kind, it says why.
func (p *partition) load(ctx context.Context, head *cachedHead, kind chain.Kind) (waiting string, err error) {
	if !head.confirmed.IsZero() {
		return "", nil
	}
	log := head.tip.Log
	// The archive first: it trails the broker, so it is ahead only if the broker lost writes.
	written := p.archiver.written(log)
	tip, err := p.bus.Head(ctx, log)
	if err != nil {
		return "", err
	}
	head.tip = tip
	switch {
	case written.Next > tip.Next:
		p.healer.request(log)
		waiting = "the broker has lost records of this log, which are being put back from the archive"
	case kind != chain.Collected || tip.Next == 0:
		// A collected log is safe from a stale head, since its order is fixed.
		waiting, err = p.healer.doubt(ctx)
	}
	if err == nil && waiting == "" {
		head.confirmed = time.Now()
	}
	return waiting, err
}

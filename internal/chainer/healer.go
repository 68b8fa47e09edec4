package chainer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/pkg/events"
)

const (
	healTick = 250 * time.Millisecond
	// A hold lasts this long after it was last placed.
	holdTime = 10 * time.Second
	// After a start or a reconnection, other chainers get this long to compare
	// their archives with the broker.
	siblingGrace = 3 * time.Second
	// If no volume fills the hole before this one's records in this time, the head jumps it.
	holePatience = 30 * time.Second
)

// healer puts back into CHAINED what this volume has and the broker has lost.
// It works on any log, whoever owns it: the conditional publish keeps that safe.
type healer struct {
	*chainer

	mu sync.Mutex
	// wanted holds the logs to look at, and since when.
	wanted map[events.Log]time.Time
	// suspected is when all logs last came under suspicion, and swept whether they were compared since.
	suspected  time.Time
	swept      bool
	reconnects uint64
}

func newHealer(c *chainer) *healer {
	return &healer{chainer: c, wanted: map[events.Log]time.Time{}, suspected: time.Now(), reconnects: c.bus.Reconnects()}
}

func (h *healer) request(log events.Log) {
	if h.archiver.written(log).Next == 0 {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if _, known := h.wanted[log]; !known {
		h.wanted[log] = time.Now()
	}
}

func (h *healer) suspect() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.suspected, h.swept = time.Now(), false
}

// suspicion returns when all logs last came under suspicion, and whether they still are.
func (h *healer) suspicion() (since time.Time, unswept bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if n := h.bus.Reconnects(); n != h.reconnects {
		h.reconnects, h.suspected, h.swept = n, time.Now(), false
	}
	return h.suspected, !h.swept
}

func placeHold(ctx context.Context, b *bus.Bus, reason string) error {
	return b.PutState(ctx, bus.HoldKey, []byte(reason))
}

// doubt says why a head might be behind another chainer's archive, if it might.
func (h *healer) doubt(ctx context.Context) (string, error) {
	if since, _ := h.suspicion(); time.Since(since) < siblingGrace && h.archiver.hasSiblings() {
		return "the chainers are comparing their archives with the broker", nil
	}
	hold, err := h.bus.GetState(ctx, bus.HoldKey)
	if errors.Is(err, bus.ErrNotFound) || err == nil && time.Since(time.Unix(0, hold.Time)) > holdTime {
		return "", nil
	}
	return string(hold.Value), err
}

func (h *healer) run(ctx context.Context) {
	_ = retry.Until(ctx, h.log, "comparing the archive with the broker", func() error {
		for ; ctx.Err() == nil; retry.Sleep(ctx, healTick) {
			if err := h.step(ctx); err != nil {
				return err
			}
		}
		return nil
	})
}

func (h *healer) step(ctx context.Context) error {
	since, unswept := h.suspicion()
	h.mu.Lock()
	wanted := maps.Clone(h.wanted)
	h.mu.Unlock()
	if !unswept && len(wanted) == 0 {
		return nil
	}
	if _, err := h.bus.Load(ctx); err != nil {
		return err
	}
	if err := h.checkDeployment(ctx); err != nil {
		return err
	}
	var problems []error
	if unswept {
		problems = append(problems, h.sweep(ctx, since))
	}
	for log, since := range wanted {
		err := h.heal(ctx, log, time.Since(since) > holePatience)
		if err == nil {
			h.mu.Lock()
			delete(h.wanted, log)
			h.mu.Unlock()
		} else if len(problems) < 3 {
			problems = append(problems, fmt.Errorf("log %v: %w", log, err))
		}
	}
	return errors.Join(problems...)
}

func (h *healer) sweep(ctx context.Context, since time.Time) error {
	behind := h.archiver.allWritten()
	if len(behind) > 0 {
		tips, err := h.bus.Heads(ctx, "")
		if err != nil {
			return err
		}
		for _, tip := range tips {
			if tip.Next >= behind[tip.Log].Next {
				delete(behind, tip.Log)
			}
		}
	}
	for log := range behind {
		h.request(log)
	}
	h.mu.Lock()
	h.swept = h.suspected.Equal(since)
	h.mu.Unlock()
	if len(behind) == 0 {
		return nil
	}
	return h.hold(ctx)
}

// hold keeps other chainers from trusting heads that may be behind.
func (h *healer) hold(ctx context.Context) error {
	if !h.archiver.hasSiblings() {
		return nil
	}
	return placeHold(ctx, h.bus, "the broker has lost records, which another chainer is putting back")
}

func (h *healer) heal(ctx context.Context, log events.Log, mayJump bool) error {
	target := h.archiver.written(log)
	tip, err := h.bus.Head(ctx, log)
	if err != nil || tip.Next >= target.Next {
		return err
	}
	// The files may have been changed since they were written. They are read once
	// to see that they lead to the link in memory, and again to publish.
	err = h.replay(tip, target, func(*chain.Run) error { return nil })
	hole := errors.Is(err, archive.ErrNotHeld)
	if hole && mayJump {
		return h.jump(ctx, tip, target)
	}
	// A log that has forked or is damaged will not heal, and must not hold up the others.
	if err == nil || hole {
		err = errors.Join(err, h.hold(ctx))
	}
	if err != nil {
		return err
	}
	h.log.Error("the broker had lost records; putting them back from the archive", "log", log.String(), "from", tip.Next, "to", target.Next)
	after := tip.Position.Seq
	return h.replay(tip, target, func(run *chain.Run) error {
		if err := h.room.await(ctx, h.log); err != nil {
			return err
		}
		if after, err = h.bus.Append(ctx, run, after); err != nil {
			return err
		}
		h.room.use(len(run.Batch.Data))
		h.metrics.healed.Add(float64(run.Batch.Count))
		return nil
	})
}

// replay visits the archive's runs from the broker's head to target.
func (h *healer) replay(tip bus.Tip, target chain.Link, visit func(*chain.Run) error) error {
	link := tip.Link
	for block, err := range h.archiver.reader.Runs(tip.Log, tip.Next) {
		switch {
		case err != nil:
			return err
		case block.Run.Before.Next != link.Next:
			return fmt.Errorf("record %d: %w", link.Next, archive.ErrNotHeld)
		case block.Run.Before.Link != link:
			return fmt.Errorf("at record %d: %w", link.Next, archive.ErrFork)
		}
		if err := visit(&block.Run); err != nil {
			return err
		}
		if link = block.Run.After.Link; link.Next >= target.Next {
			if block.Span.Records[target.Next-1-block.Run.Before.Next].After() != target {
				return fmt.Errorf("the files have changed since they were written: %w", archive.ErrFork)
			}
			return nil
		}
	}
	return fmt.Errorf("record %d: %w", link.Next, archive.ErrNotHeld)
}

// jump restates the archive's head without the records before it.
func (h *healer) jump(ctx context.Context, tip bus.Tip, target chain.Link) error {
	head, err := h.archiver.reader.HeadAt(tip.Log, target.Next)
	if err != nil {
		return err
	}
	if head.Link != target {
		return fmt.Errorf("the files have changed since they were written: %w", archive.ErrFork)
	}
	h.log.Error("the broker had lost records that this archive has only in part; the log goes on, and `auditline restore` gives the sinks what they lack",
		"log", tip.Log.String(), "from", tip.Next, "to", target.Next)
	run := chain.Restate(tip.Log, head)
	_, err = h.bus.Append(ctx, &run, tip.Position.Seq)
	return err
}

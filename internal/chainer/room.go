package chainer

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/retry"
)

const (
	roomRecheck = time.Second
	// Allowance for a run's two heads and its subject.
	runOverhead = 1 << 10
)

// room stops chaining while CHAINED is at its size. The server's own limit lies
// above that, so that heads can still be restated to make room.
type room struct {
	bus *bus.Bus

	mu      sync.Mutex
	usage   bus.Usage
	checked time.Time
	// added is what this chainer has written since it last checked.
	added  uint64
	warned time.Time
}

func (r *room) use(bytes int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.added += uint64(bytes) + runOverhead
}

func (r *room) await(ctx context.Context, log *slog.Logger) error {
	for {
		free, err := r.check(ctx, log)
		if err != nil || free {
			return err
		}
		if !retry.Sleep(ctx, roomRecheck/4) {
			return ctx.Err()
		}
	}
}

func (r *room) check(ctx context.Context, log *slog.Logger) (free bool, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.checked) > roomRecheck || r.added > r.usage.Limit/64 {
		if r.usage, err = r.bus.Usage(ctx, bus.ChainedStream); err != nil {
			r.checked = time.Time{}
			return false, err
		}
		r.checked, r.added = time.Now(), 0
	}
	free = r.usage.Bytes < r.usage.Limit
	if !free && time.Since(r.warned) > time.Minute {
		r.warned = time.Now()
		log.Warn("CHAINED is full, so events wait in RAW and in spools; `auditline status` names the sink that is behind")
	}
	return free, nil
}

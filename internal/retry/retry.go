// Package retry paces work that has to be tried again.
package retry

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"time"
)

const (
	firstPause = 50 * time.Millisecond
	maxPause   = 2 * time.Second
	// A lasting failure is logged this often.
	repeatLogAfter = 30 * time.Second
	// Work that lasted this long before it failed starts again with a short pause.
	healthyAfter = 10 * time.Second
)

// Sleep waits for d, and reports false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// Until calls try until it returns nil or ctx ends, with growing pauses.
// Failures are logged under what, without flooding the log.
func Until(ctx context.Context, log *slog.Logger, what string, try func() error) error {
	pause := firstPause
	var logged time.Time
	var loggedText string
	for {
		started := time.Now()
		err := try()
		if err == nil {
			if !logged.IsZero() && ctx.Err() == nil {
				log.Info(what + " works again")
			}
			return nil
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if since := time.Since(logged); since > repeatLogAfter || since > maxPause && err.Error() != loggedText {
			log.Warn(what+" failed; trying again", "error", err)
			logged, loggedText = time.Now(), err.Error()
		}
		if time.Since(started) > healthyAfter {
			pause = firstPause
		}
		if !Sleep(ctx, pause/2+rand.N(pause/2)) {
			return ctx.Err()
		}
		pause = min(2*pause, maxPause)
	}
}

// Linger returns a context that ends grace after ctx does, for finishing a step
// that is under way.
func Linger(ctx context.Context, grace time.Duration) (context.Context, context.CancelFunc) {
	lingering, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		Sleep(lingering, grace)
		cancel()
	})
	return lingering, func() { stop(); cancel() }
}

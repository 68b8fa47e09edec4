package report

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/version"
)

const (
	retryPause = time.Second
	// farewellTimeout bounds what the last report adds to a stop.
	farewellTimeout = time.Second
)

type reporter struct {
	bus     *bus.Bus
	role    bus.Role
	started time.Time
	changed chan struct{}

	// number and revision name this replica's key. A revision of 0 means that it has none.
	number   int
	revision uint64

	mu           sync.Mutex
	report       Report
	unreadySince time.Time
}

// Start reports on a replica until stop is called, which must be before b is
// closed. own holds the stage's own fields. Start replaces env.Ready, to hear of readiness.
func Start(ctx context.Context, b *bus.Bus, role bus.Role, env *stage.Env, own Report) (stop func()) {
	own.ID = rand.Text()
	host, _ := os.Hostname()
	own.Name, own.Version, own.Unready = fmt.Sprintf("%s[%d]", host, os.Getpid()), version.String(), "starting"
	r := &reporter{bus: b, role: role, started: time.Now(), changed: make(chan struct{}, 1), report: own, unreadySince: time.Now()}
	if role == bus.RoleChainer {
		registerSigning(env.Metrics, own.Signing)
	}
	ready, log := env.Ready, env.Log
	env.Ready = func(reason error) { r.hear(reason); ready(reason) }

	// Reports go on while the stage drains.
	ctx = context.WithoutCancel(ctx)
	running, cancel := context.WithCancel(ctx)
	var loop sync.WaitGroup
	loop.Go(func() {
		for running.Err() == nil {
			pause := Interval
			if err := r.write(running); err != nil {
				// The stage itself tells of a broker that is away.
				log.Debug("the report for `auditline status` was not stored", "error", err)
				pause = retryPause
			}
			select {
			case <-time.After(pause):
			case <-r.changed:
			case <-running.Done():
			}
		}
	})
	return func() {
		cancel()
		loop.Wait()
		ctx, cancel := context.WithTimeout(ctx, farewellTimeout)
		defer cancel()
		r.farewell(ctx)
	}
}

func (r *reporter) hear(reason error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	wasReady := r.report.Unready == ""
	if r.report.Unready = ""; reason != nil {
		text := reason.Error()
		r.report.Unready = text[:min(len(text), maxReason)]
	}
	if wasReady != (reason == nil) {
		r.unreadySince = time.Now()
		select {
		case r.changed <- struct{}{}:
		default:
		}
	}
}

func (r *reporter) current() Report {
	r.mu.Lock()
	defer r.mu.Unlock()
	report := r.report
	if report.Uptime = time.Since(r.started); report.Unready != "" {
		report.UnreadyFor = time.Since(r.unreadySince)
	}
	return report
}

func (r *reporter) write(ctx context.Context) error {
	for {
		report := r.current()
		if r.revision == 0 {
			if err := r.choose(ctx, report); err != nil {
				return err
			}
		}
		var err error
		r.revision, err = r.bus.SwapState(ctx, bus.ReportKey(r.role, r.number), r.revision, format.Encode(&report))
		if !errors.Is(err, bus.ErrConflict) {
			return err
		}
	}
}

// choose picks this replica's earlier key, or else the first free one.
func (r *reporter) choose(ctx context.Context, own Report) error {
	now, err := r.bus.Now(ctx)
	if err != nil {
		return err
	}
	reports, err := Load(ctx, r.bus, r.role)
	if err != nil {
		return err
	}
	if r.number = slices.IndexFunc(reports, own.wrote); r.number < 0 {
		r.number = slices.IndexFunc(reports, func(s Stored) bool { return !s.Live(now) })
	}
	if r.number >= 0 {
		r.revision = reports[r.number].revision
	} else if r.number = len(reports); r.number == maxReplicas {
		return fmt.Errorf("%d replicas report already", maxReplicas)
	}
	return nil
}

func (r Report) wrote(s Stored) bool { return s.ID == r.ID }

// farewell marks the report as stopped. If that fails, the report goes stale instead.
func (r *reporter) farewell(ctx context.Context) {
	r.mu.Lock()
	r.report.Stopped = true
	r.mu.Unlock()
	_ = r.write(ctx)
}

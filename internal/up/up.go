// Package up runs the whole pipeline in one process, on one folder.
package up

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/stage"
)

const (
	// drainPatience is how long a stop waits for a stage that makes no progress.
	drainPatience = 30 * time.Second
	// Other commands take the folder's lock for an instant, to see if we run.
	lockPatience = time.Second
	pollInterval = 20 * time.Millisecond
)

// Options say what to run.
type Options struct {
	Dir datadir.Dir
	// HTTPAddr, if set, is where the syncer serves. Without a host it is on loopback.
	HTTPAddr string
	// Borrowed leaves out the collector, the syncer and the metrics, for a
	// command that needs the pipeline for its own work only.
	Borrowed bool
	Log      *slog.Logger
}

// Pipeline is a running pipeline.
type Pipeline struct {
	// Bus is a connection for the caller's use.
	Bus *bus.Bus
	// SyncURL is empty unless the syncer serves.
	SyncURL string
	// NoDatabase says why there is no ClickHouse, or is nil.
	NoDatabase error

	dir      datadir.Dir
	log      *slog.Logger
	settings settings
	monitor  *stage.Monitor
	// hasPast means that the archive was there before this start.
	hasPast bool
	// failed ends, with the cause, when a stage does so by itself.
	failed context.Context
	fail   context.CancelCauseFunc
	// stops undo the steps of Start, and run last first.
	stops []func() error
}

// Start returns once the socket and the table accept work. ctx bounds only the start.
func Start(ctx context.Context, options Options) (*Pipeline, error) {
	p := &Pipeline{dir: options.Dir, log: options.Log, monitor: stage.NewMonitor()}
	p.failed, p.fail = context.WithCancelCause(context.Background())
	// The whole is not ready just because the stages started so far are.
	whole := p.monitor.Env("up", p.log)
	if err := p.start(ctx, options); err != nil {
		p.fail(err)
		return nil, errors.Join(err, p.Stop())
	}
	whole.Ready(nil)
	return p, nil
}

func (p *Pipeline) start(ctx context.Context, options Options) (err error) {
	if p.settings, err = loadSettings(p.dir); err != nil {
		return err
	}
	steps := []func(context.Context) error{p.claim, p.startBroker, p.startDatabase, p.startChainer, p.refillSinks, p.startExporter}
	if !options.Borrowed {
		listen := func(context.Context) error { return p.listen(options.HTTPAddr) }
		steps = slices.Concat(steps[:1], []func(context.Context) error{listen}, steps[1:])
		steps = append(steps, p.startIntake)
	}
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return err
		}
	}
	nats := p.settings.chainer.Settings
	p.onStop(p.dir.Withdraw)
	return p.dir.Announce(datadir.Endpoints{
		NATSURL: string(nats.NATSURL), NATSUser: nats.NATSUser, NATSPassword: string(nats.NATSPassword),
		ClickHouseDSN: string(p.settings.exporter.DSN),
	})
}

func (p *Pipeline) onStop(stop func() error) { p.stops = append(p.stops, stop) }

// Failed is closed when a stage has failed. Stop then returns why.
func (p *Pipeline) Failed() <-chan struct{} { return p.failed.Done() }

// Stop drains every stage in turn, and finishes open files.
func (p *Pipeline) Stop() error {
	var problems []error
	for _, stop := range slices.Backward(p.stops) {
		problems = append(problems, stop())
	}
	p.fail(nil)
	return errors.Join(problems...)
}

// launch starts a stage and waits until it is ready.
func launch[S any](ctx context.Context, p *Pipeline, name string, settings S, run func(context.Context, S, stage.Env) error) error {
	env := p.monitor.Env(name, p.log.With("stage", name))
	report, ready := env.Ready, make(chan struct{})
	announce := sync.OnceFunc(func() { close(ready) })
	env.Ready = func(reason error) {
		if report(reason); reason == nil {
			announce()
		}
	}
	running, stop := context.WithCancel(context.Background())
	result := make(chan error, 1)
	go func() {
		err := run(running, settings, env)
		if err != nil {
			err = fmt.Errorf("%s: %w", name, err)
			p.fail(err)
		}
		result <- err
	}()
	select {
	case <-ready:
		p.onStop(func() error { stop(); return <-result })
		return nil
	case <-ctx.Done():
	case <-p.failed.Done():
	}
	stop()
	return cmp.Or(<-result, ctx.Err(), errors.New("a stage has failed"))
}

// awaitSink waits until a sink has taken everything, as long as it keeps moving.
func (p *Pipeline) awaitSink(ctx context.Context, sink string) error {
	var last string
	for moved := time.Now(); ; {
		err := group.CaughtUp(ctx, p.Bus, sink)
		if err == nil {
			return nil
		}
		if err.Error() != last {
			last, moved = err.Error(), time.Now()
		}
		if time.Since(moved) > drainPatience || !retry.Sleep(ctx, 5*pollInterval) {
			return err
		}
	}
}

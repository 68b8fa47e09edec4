// Package up runs the whole pipeline in one process, on one folder.
package up

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"time"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/broker"
	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/chainer"
	"github.com/auditline/auditline/internal/collector"
	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/internal/embeddeddb"
	"github.com/auditline/auditline/internal/exporter"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer"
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
	if err := p.start(ctx, options); err != nil {
		p.fail(err)
		return nil, errors.Join(err, p.Stop())
	}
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

func (p *Pipeline) claim(ctx context.Context) error {
	// Other users' programs must be able to reach the socket. All else inside is closed to them.
	if err := durable.MkdirAll(string(p.dir), 0o755); err != nil {
		return err
	}
	lock, err := durable.Lock(string(p.dir))
	for deadline := time.Now().Add(lockPatience); errors.Is(err, durable.ErrLocked); lock, err = durable.Lock(string(p.dir)) {
		if time.Now().After(deadline) || !retry.Sleep(ctx, pollInterval) {
			return fmt.Errorf("another auditline is already running on %s: stop it, or pass another --dir", p.dir)
		}
	}
	if err != nil {
		return err
	}
	p.onStop(lock.Close)
	return errors.Join(p.dir.Withdraw(), p.loadSecrets(), p.markMissingSinks())
}

// listen takes the addresses early, so that a port in use is told at once.
func (p *Pipeline) listen(addr string) error {
	stop, err := p.monitor.Listen(p.settings.common.MetricsAddr)
	if err != nil {
		return err
	}
	p.onStop(func() error { stop(); return nil })
	s := &p.settings.syncer
	if addr == "" && s.Peers == "" {
		return nil
	}
	host, port, err := net.SplitHostPort(cmp.Or(addr, ":0"))
	if err == nil {
		s.Listener, err = net.Listen("tcp", net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port))
	}
	if err != nil {
		return fmt.Errorf("--http: %w", err)
	}
	p.onStop(func() error { _ = s.Listener.Close(); return nil }) // The syncer closes it, if it ran.
	if p.SyncURL = "http://" + s.Listener.Addr().String(); s.CertFile != "" {
		p.SyncURL = "https://" + s.Listener.Addr().String()
	}
	return s.Validate()
}

func (p *Pipeline) startBroker(ctx context.Context) error {
	if err := os.MkdirAll(p.dir.NATS(), 0o700); err != nil {
		return err
	}
	server, err := broker.Start(p.dir.NATS(), p.log.With("stage", "nats"))
	if err != nil {
		return err
	}
	p.onStop(func() error { server.Stop(); return nil })
	s, nats := &p.settings, server.Settings()
	s.collector.Settings, s.chainer.Settings, s.exporter.Settings, s.syncer.Settings = nats, nats, nats, nats
	if p.Bus, err = bus.DialBare(nats, bus.RoleOperator); err != nil {
		return err
	}
	p.onStop(func() error { p.Bus.Close(); return nil })
	if err := p.healBroker(ctx); err != nil {
		return err
	}
	found, err := p.Bus.Load(ctx)
	if identity, _ := archive.Identify(p.dir.Archive()); err == nil && p.hasPast && identity.Deployment != found.ID {
		return fmt.Errorf("%s and %s are of different deployments: move %[1]s away, and it is rebuilt from the archive", p.dir.NATS(), p.dir.Archive())
	}
	return err
}

func (p *Pipeline) startDatabase(ctx context.Context) error {
	s := &p.settings
	s.chainer.Sinks = []string{bus.SinkRecords, bus.SinkClickHouse}
	if s.exporter.DSN != "" {
		return nil
	}
	server, err := embeddeddb.Start(ctx, p.dir.ClickHouse(), p.log.With("stage", "clickhouse"))
	if errors.Is(err, embeddeddb.ErrUnavailable) {
		p.NoDatabase, s.chainer.Sinks = err, s.chainer.Sinks[:1]
		return p.mark(bus.SinkClickHouse)
	} else if err != nil {
		return err
	}
	p.onStop(server.Stop)
	s.exporter.ClickHouse = exporter.ClickHouse{DSN: server.DSN(), TTL: s.exporter.TTL}
	return nil
}

func (p *Pipeline) startChainer(ctx context.Context) error {
	spans := chain.NewCache(1 + len(p.settings.chainer.Sinks))
	p.settings.chainer.Spans, p.settings.exporter.Spans = spans, spans
	return launch(ctx, p, "chainer", p.settings.chainer, chainer.Run)
}

func (p *Pipeline) startExporter(ctx context.Context) error {
	if err := launch(ctx, p, "exporter", p.settings.exporter, exporter.Run); err != nil {
		return err
	}
	p.onStop(func() error {
		for _, sink := range append(p.settings.chainer.Sinks, bus.SinkArchive) {
			if err := p.awaitSink(p.failed, sink); err != nil && p.failed.Err() == nil {
				p.log.Warn("a sink is behind, and will catch up after the next start", "sink", sink, "error", err)
			}
		}
		return nil
	})
	return nil
}

func (p *Pipeline) startIntake(ctx context.Context) error {
	if p.settings.syncer.Listener != nil {
		if err := launch(ctx, p, "syncer", p.settings.syncer, syncer.Run); err != nil {
			return err
		}
	}
	return launch(ctx, p, "collector", p.settings.collector, collector.Run)
}

// launch starts a stage and waits until all so far are ready.
func launch[S any](ctx context.Context, p *Pipeline, name string, settings S, run func(context.Context, S, stage.Env) error) error {
	env := p.monitor.Env(name, p.log.With("stage", name))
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
	for p.monitor.Ready() != nil {
		select {
		case <-time.After(pollInterval):
			continue
		case <-ctx.Done():
		case <-p.failed.Done():
		}
		stop()
		return cmp.Or(<-result, ctx.Err(), errors.New("a stage has failed"))
	}
	p.onStop(func() error { stop(); return <-result })
	return nil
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

package up

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/broker"
	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/chainer"
	"github.com/auditline/auditline/internal/collector"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/internal/embeddeddb"
	"github.com/auditline/auditline/internal/exporter"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/syncer"
)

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

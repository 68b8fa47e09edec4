// Package collector takes entries from a host, gives them meaning and numbers,
// spools them, and publishes them until an archive has them.
package collector

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/rules"
	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/source/fezfile"
	"github.com/auditline/auditline/internal/source/follow"
	"github.com/auditline/auditline/internal/source/socket"
	"github.com/auditline/auditline/internal/spool"
	"github.com/auditline/auditline/internal/stage"
)

type collector struct {
	settings Settings
	host     string
	log      *slog.Logger
	metrics  *metrics
	spool    *spool.Spool
	bus      *bus.Bus
	// carrying admits one move between logs at a time.
	carrying sync.Mutex
}

// Run runs a collector until ctx ends. It then takes what senders have queued,
// and waits a little for that to be chained.
func Run(ctx context.Context, settings Settings, env stage.Env) error {
	host, err := settings.host()
	if err != nil {
		return err
	}
	ruleSet, err := rules.Load(settings.Rules...)
	if err != nil {
		return fmt.Errorf("AUDITLINE_RULES_FILES: %w", err)
	}
	c := &collector{settings: settings, host: host, log: env.Log, metrics: newMetrics(env.Metrics)}
	if c.bus, err = bus.Connect(settings.Settings, bus.HostRole(host), c.log); err != nil {
		return err
	}
	defer c.bus.Close()
	var opening spool.Opening
	c.spool, opening, err = spool.Open(spool.Options{
		Dir: settings.SpoolDir, Host: host, Limit: int64(settings.SpoolSize), Log: c.log, Synced: c.metrics.observeSync,
	})
	if err != nil {
		return fmt.Errorf("AUDITLINE_SPOOL_DIR: %w", err)
	}
	c.metrics.watch(c.spool, int64(settings.SpoolSize))
	in := newIntake(ctx, c, ruleSet)
	if err = c.begin(ctx, opening); err == nil {
		stopShipping := c.startShipping(ctx)
		err = c.collect(ctx, in, env)
		in.close()
		stopShipping()
	}
	return errors.Join(err, c.spool.Close())
}

// begin finishes what the last run left half done, and records how that run ended.
func (c *collector) begin(ctx context.Context, opening spool.Opening) error {
	if opening.Unclean {
		c.lose(source.Loss{
			Reason: source.LossUncleanStart,
			Detail: "the collector did not stop cleanly; datagrams that it had not synced, or that came while it was down, are lost",
		})
	}
	for _, path := range opening.Damaged {
		c.lose(source.Loss{Reason: source.LossSpoolDamaged, Detail: "a spool file cannot be read and was set aside as " + path})
	}
	if opening.Previous.ID != 0 {
		c.record(newLogNotice(opening.Previous, 0, reasonRenamed, "the host has a new name"))
	}
	for _, log := range c.spool.Logs() {
		if c.spool.Carrying(log) {
			if err := c.carry(ctx, log, 0, "", ""); err != nil && ctx.Err() == nil {
				return err
			}
		}
	}
	return nil
}

// collect runs the sources until ctx ends or one of them fails.
func (c *collector) collect(ctx context.Context, sink source.Sink, env stage.Env) error {
	s := c.settings
	listener, err := socket.Listen(socket.Options{
		Path: s.Socket, Forward: s.Forward, ForwardKeyFile: filepath.Join(s.SpoolDir, "forward.key"),
		Log: c.log, Metrics: env.Metrics,
	})
	hasSocket := !errors.Is(err, socket.ErrNoSocket)
	switch {
	case hasSocket && err != nil:
		return fmt.Errorf("AUDITLINE_SOCKET: %w", err)
	case !hasSocket && len(s.JournalDirs)+len(s.FezFiles) == 0:
		return errors.New("nothing to collect: set AUDITLINE_SOCKET, AUDITLINE_JOURNAL_DIRS or AUDITLINE_FEZ_FILES")
	}
	sources, ctx := errgroup.WithContext(ctx)
	journalSink := sink
	if hasSocket {
		journalSink = listener.SkipForwarded(sink)
		sources.Go(func() error { return listener.Run(ctx, sink) })
	}
	for _, path := range s.FezFiles {
		sources.Go(func() error { return fezfile.Run(ctx, fezfile.Options{Path: path, Log: c.log}, sink) })
	}
	if len(s.JournalDirs) == 0 {
		env.Ready(nil)
	} else {
		sources.Go(func() error {
			return follow.Run(ctx, follow.Options{
				Dirs: s.JournalDirs, OnlyNew: s.JournalSince == "now", Log: c.log, Metrics: env.Metrics,
				Ready: func() { env.Ready(nil) },
			}, journalSink)
		})
	}
	if err := sources.Wait(); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

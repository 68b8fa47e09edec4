// Package chainer numbers and hashes events, commits them to CHAINED, and
// writes that stream to the archive.
package chainer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/report"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/stage"
)

type chainer struct {
	settings   Settings
	bus        *bus.Bus
	log        *slog.Logger
	metrics    *metrics
	deployment string

	archiver *archiver
	healer   *healer
	room     *room
}

// Run runs a chainer until ctx ends.
func Run(ctx context.Context, settings Settings, env stage.Env) error {
	signer, earlier, err := settings.keys()
	if err != nil {
		return err
	}
	settings.Spans = cmp.Or(settings.Spans, chain.NewCache(1))
	c := &chainer{settings: settings, log: env.Log, metrics: newMetrics(env.Metrics)}
	if signer == nil {
		c.log.Error("NOT SIGNING: without AUDITLINE_SIGNING_KEY, anyone who can write the archive can rewrite it unnoticed; `auditline keygen` makes a key")
	}
	dir, lock, err := durable.LockSlot(settings.ArchiveDir)
	if err != nil {
		return fmt.Errorf("AUDITLINE_ARCHIVE_DIR: %w", err)
	}
	defer lock.Close()
	identity, err := archive.Identify(dir)
	if err != nil {
		return err
	}
	if c.bus, err = bus.Connect(settings.Settings, bus.RoleChainer, c.log); err != nil {
		return err
	}
	defer c.bus.Close()
	defer report.Start(ctx, c.bus, bus.RoleChainer, &env, report.Report{Signing: signer != nil, Sinks: settings.Sinks})()
	c.deployment = identity.Deployment
	if c.awaitStreams(ctx, env.Ready) != nil {
		return nil // Stopped while waiting.
	}
	c.archiver, err = newArchiver(c, archive.Options{
		Dir: dir, Deployment: c.deployment, Signer: signer, Trusted: earlier, Adopt: settings.Adopt,
		SegmentSize: int64(settings.SegmentSize), SegmentAge: settings.SegmentAge,
		Log: c.log, Metrics: archive.NewMetrics(env.Metrics),
	})
	if err != nil {
		return err
	}
	return errors.Join(c.serve(ctx, env.Ready), c.archiver.close())
}

func (c *chainer) serve(ctx context.Context, ready func(error)) error {
	c.room = &room{bus: c.bus}
	c.healer = newHealer(c)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	err := errors.Join(c.bus.ServeHello(ctx), c.bus.ServeProbes(ctx, c.archiver.linkAt), c.bus.ServeHealing(ctx, c.healer.request))
	if err != nil {
		return err
	}
	var healing sync.WaitGroup
	healing.Go(func() { c.healer.run(ctx) })
	group.NewMember(c.bus, bus.SinkArchive, c.archiver.volume, c.log).Run(ctx, ready, c.work)
	healing.Wait()
	return nil
}

// awaitStreams makes the streams only for an archive that has never seen any.
// Otherwise missing streams mean that the broker lost the heads, and new ones
// would start every chain again from zero.
func (c *chainer) awaitStreams(ctx context.Context, ready func(error)) error {
	return retry.Until(ctx, c.log, "finding the streams", func() error {
		found, err := c.bus.Load(ctx)
		switch {
		case !errors.Is(err, bus.ErrNoDeployment):
		case c.deployment != "":
			err = fmt.Errorf("the broker has lost the streams of deployment %s, so no head is sure: run `auditline restore --broker` with every chainer's archive", c.deployment)
		case c.settings.CreateStreams:
			if err = c.bus.Create(ctx, c.settings.Layout, bus.NewDeploymentID(), bus.Original); err == nil {
				found, err = c.bus.Load(ctx)
			}
		}
		if err == nil && c.deployment == "" {
			c.deployment = found.ID
		}
		if err == nil {
			err = c.checkDeployment(ctx)
		}
		if err != nil {
			ready(err)
		}
		return err
	})
}

func (c *chainer) checkDeployment(ctx context.Context) error {
	found := c.bus.Deployment().ID
	if found == c.deployment {
		return nil
	}
	err := fmt.Errorf("the broker serves deployment %s, and a chainer's archive is of %s: if the broker lost its store, "+
		"run `auditline restore --broker --replace`; otherwise give that chainer a new folder", found, c.deployment)
	// Chainers with new archives cannot know that there was a past.
	return errors.Join(err, placeHold(ctx, c.bus, err.Error()))
}

// work runs one term. Its parts retry on their own, so that a full archive disk
// does not stop chaining, and with it the other sinks.
func (c *chainer) work(ctx context.Context, term *group.Term) error {
	if err := c.checkDeployment(ctx); err != nil {
		return err
	}
	defer c.metrics.sink.Working(term)()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	c.archiver.begin(term)
	var parts sync.WaitGroup
	for _, number := range term.Partitions {
		parts.Go(func() { newPartition(c, number).run(ctx) })
	}
	if slices.Contains(term.Partitions, 0) {
		parts.Go(func() { c.keepHouse(ctx) })
	}
	err := c.archiver.run(ctx, term)
	cancel()
	parts.Wait()
	return err
}

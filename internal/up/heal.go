package up

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/internal/recordfiles"
	"github.com/auditline/auditline/internal/restore"
	"github.com/auditline/auditline/internal/warehouse"
)

// A sink that may lack archived events has a marker file until it has been
// filled, so that a crash in between does not leave the hole for good.
func (p *Pipeline) marker(sink string) string { return filepath.Join(string(p.dir), ".refill-"+sink) }

func (p *Pipeline) mark(sink string) error { return durable.WriteFile(p.marker(sink), nil, 0o600) }

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// markMissingSinks notes the sinks whose folders are gone while the archive is not.
func (p *Pipeline) markMissingSinks() error {
	identity, err := archive.Identify(p.dir.Archive())
	if p.hasPast = identity.Deployment != ""; err != nil || !p.hasPast {
		return err
	}
	if !exists(p.dir.Records()) {
		err = p.mark(bus.SinkRecords)
	}
	if p.settings.exporter.DSN == "" && !exists(p.dir.ClickHouse()) {
		err = errors.Join(err, p.mark(bus.SinkClickHouse))
	}
	return err
}

func (p *Pipeline) openArchive(ctx context.Context) (*restore.Source, error) {
	keys, err := checkpoint.LoadKeys(p.settings.chainer.EarlierKeys...)
	if err != nil {
		return nil, err
	}
	return restore.Open(ctx, []string{p.dir.Archive()}, keys)
}

// healBroker makes the streams, from the archive if the broker has lost its store.
func (p *Pipeline) healBroker(ctx context.Context) error {
	layout := p.settings.chainer.Layout
	found, err := p.Bus.Load(ctx)
	switch {
	case err == nil:
		return p.Bus.Update(ctx, layout, found.State)
	case errors.Is(err, bus.ErrNoDeployment) && !p.hasPast:
		return p.Bus.Create(ctx, layout, bus.NewDeploymentID(), bus.Original)
	case !errors.Is(err, bus.ErrNoDeployment) && !errors.Is(err, bus.ErrRestoring):
		return err
	}
	p.log.Warn("the broker's store is gone; rebuilding it from the archive")
	if err := errors.Join(p.mark(bus.SinkClickHouse), p.mark(bus.SinkRecords)); err != nil {
		return err
	}
	source, err := p.openArchive(ctx)
	if err == nil {
		_, err = source.Broker(ctx, p.Bus, layout, false)
	}
	if err != nil {
		return fmt.Errorf("rebuild the broker: %w", err)
	}
	return nil
}

// refillSinks runs while the chainer does and the exporter does not.
func (p *Pipeline) refillSinks(ctx context.Context) error {
	s := p.settings.exporter
	table := s.DSN != "" && exists(p.marker(bus.SinkClickHouse))
	files := exists(p.marker(bus.SinkRecords))
	if !table && !files {
		return nil
	}
	// The sinks' positions may be past what the archive has so far.
	if err := p.awaitSink(ctx, bus.SinkArchive); err != nil {
		return err
	}
	source, err := p.openArchive(ctx)
	if err != nil {
		return err
	}
	if files {
		n, err := source.Records(ctx, recordfiles.Options{Dir: s.RecordsDir, MaxSize: int64(s.RecordsSize), Gzip: s.RecordsGzip})
		if err := p.refilled(bus.SinkRecords, n, err); err != nil {
			return err
		}
	}
	if !table {
		return nil
	}
	db, err := warehouse.Open(ctx, s.ClickHouse)
	if err != nil {
		return err
	}
	defer db.Close()
	n, err := source.ClickHouse(ctx, db)
	return p.refilled(bus.SinkClickHouse, n, err)
}

func (p *Pipeline) refilled(sink string, added int, err error) error {
	if err != nil {
		return fmt.Errorf("fill %s from the archive: %w", sink, err)
	}
	if added > 0 {
		p.log.Warn("a sink was filled from the archive", "sink", sink, "events", added)
	}
	return os.Remove(p.marker(sink))
}

// Package exporter writes chained events to ClickHouse and to RECORDSTREAM
// files. Each sink reads CHAINED on its own, so neither delays the other.
package exporter

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/report"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/warehouse"
)

// ClickHouse is warehouse.Settings under a name that can be embedded beside bus.Settings.
type ClickHouse = warehouse.Settings

// Settings configure an exporter.
type Settings struct {
	bus.Settings
	ClickHouse

	InsertDelay time.Duration `envconfig:"AUDITLINE_INSERT_DELAY" default:"300ms" desc:"How long rows gather before an insert. Longer means fewer, larger inserts."`

	RecordsDir  string        `envconfig:"AUDITLINE_RECORDS_DIR" desc:"Folder for RECORDSTREAM files. Replicas may share it. Empty writes none."`
	RecordsSize stage.Size    `envconfig:"AUDITLINE_RECORDS_SIZE" default:"64MiB" desc:"Size before compression at which a file is finished."`
	RecordsAge  time.Duration `envconfig:"AUDITLINE_RECORDS_AGE" default:"10m" desc:"Age at which a file is finished."`
	RecordsGzip bool          `envconfig:"AUDITLINE_RECORDS_GZIP" default:"false" desc:"Compress finished files."`

	// Alone means that no other exporter can exist, so there is none to wait for.
	Alone bool `ignored:"true"`
	// Spans, if set, is shared with a chainer in the same process.
	Spans *chain.Cache `ignored:"true"`
}

// Validate checks each setting's range.
func (s Settings) Validate() error {
	switch {
	case s.InsertDelay < 0 || s.InsertDelay > time.Minute:
		return errors.New("AUDITLINE_INSERT_DELAY: must be between 0 and 1m")
	case s.RecordsSize <= 0 || s.RecordsAge <= 0:
		return errors.New("AUDITLINE_RECORDS_SIZE and AUDITLINE_RECORDS_AGE must be above zero")
	}
	return nil
}

type exporter struct {
	settings Settings
	env      stage.Env
	log      *slog.Logger
	bus      *bus.Bus

	mu sync.Mutex
	// unready holds why each sink does not accept work.
	unready [2]error
}

// Run runs an exporter until ctx ends.
func Run(ctx context.Context, settings Settings, env stage.Env) (err error) {
	if settings.DSN == "" && settings.RecordsDir == "" {
		return errors.New("nothing to export to: set AUDITLINE_CLICKHOUSE_DSN, AUDITLINE_RECORDS_DIR or both")
	}
	if settings.Spans == nil {
		settings.Spans = chain.NewCache(1)
		if settings.DSN != "" && settings.RecordsDir != "" {
			settings.Spans = chain.NewCache(2)
		}
	}
	e := &exporter{settings: settings, env: env, log: env.Log}
	if e.bus, err = bus.Connect(settings.Settings, bus.RoleExporter, e.log); err != nil {
		return err
	}
	defer e.bus.Close()
	defer report.Start(ctx, e.bus, bus.RoleExporter, &e.env, report.Report{})()
	sinks, ctx := errgroup.WithContext(ctx)
	filesReady, tableReady := e.readiness(0, settings.RecordsDir != ""), e.readiness(1, settings.DSN != "")
	// The folder's lock proves that the last holder of its id is gone, so a
	// restarted replica need not wait to be missed.
	var replica string
	if settings.RecordsDir != "" {
		files, err := openFiles(e)
		if err != nil {
			return fmt.Errorf("AUDITLINE_RECORDS_DIR: %w", err)
		}
		replica = files.writer.Volume()
		sinks.Go(func() error {
			group.NewMember(e.bus, bus.SinkRecords, replica, e.log).Run(ctx, filesReady, files.work)
			return files.close()
		})
	}
	if settings.DSN != "" {
		sinks.Go(func() error { return newTable(e).run(ctx, replica, tableReady) })
	}
	return sinks.Wait()
}

// readiness returns the function by which one sink reports. The stage is ready when all are.
func (e *exporter) readiness(sink int, used bool) func(error) {
	if used {
		e.unready[sink] = errors.New("starting")
	}
	return func(reason error) {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.unready[sink] = reason
		e.env.Ready(errors.Join(e.unready[:]...))
	}
}

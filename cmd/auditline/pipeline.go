package main

import (
	"context"
	"errors"
	"log/slog"
	"os"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/up"
)

// brokerSettings finds the broker: that of AUDITLINE_NATS_URL, unless another
// folder than the default is named, or else that of the running `up`.
func brokerSettings(dir datadir.Dir) (bus.Settings, error) {
	settings, err := stage.Load[bus.Settings]()
	if err != nil || settings.NATSURL != "" && dir == datadir.Default {
		return settings, err
	}
	endpoints, err := dir.Endpoints()
	return bus.Settings{
		NATSURL: stage.Secret(endpoints.NATSURL), NATSUser: endpoints.NATSUser, NATSPassword: stage.Secret(endpoints.NATSPassword),
	}, err
}

// connect reaches a running pipeline.
func connect(ctx context.Context, dir datadir.Dir) (*bus.Bus, error) {
	settings, err := brokerSettings(dir)
	if err != nil {
		return nil, err
	}
	return bus.Dial(ctx, settings, bus.RoleOperator)
}

// withPipeline is connect for commands that also work on a stopped folder. There
// it runs the pipeline until work is done and has reached every sink.
func withPipeline(ctx context.Context, dir datadir.Dir, work func(*bus.Bus) error) error {
	b, err := connect(ctx, dir)
	if err == nil {
		defer b.Close()
		return work(b)
	} else if !errors.Is(err, datadir.ErrStopped) {
		return err
	}
	log := terminalLog(slog.LevelWarn)
	pipeline, err := up.Start(ctx, up.Options{Dir: dir, Borrowed: true, Log: log})
	if err != nil {
		return err
	}
	if pipeline.NoDatabase != nil {
		log.Warn("running without ClickHouse", "why", pipeline.NoDatabase)
	}
	return errors.Join(work(pipeline.Bus), pipeline.Stop())
}

func terminalLog(level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
}

// Package access finds the database that a command should talk to.
package access

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/embeddeddb"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/warehouse"
)

// Session is a database, and the engine that was started for it, if any.
type Session struct {
	*warehouse.DB
	engine *embeddeddb.Server
}

// Close closes the connections and stops the engine.
func (s *Session) Close() error {
	err := s.DB.Close()
	if s.engine != nil {
		err = errors.Join(err, s.engine.Stop())
	}
	return err
}

// Open connects to AUDITLINE_CLICKHOUSE_DSN if that is set, unless the user has
// named the folder. Otherwise it goes through the `up` that runs on dir, or
// else starts the engine on dir, waiting for any other command that has done so.
func Open(ctx context.Context, dir datadir.Dir, dirNamed bool, log *slog.Logger) (*Session, error) {
	settings, err := stage.Load[warehouse.Settings]()
	if err != nil {
		return nil, err
	}
	if settings.DSN != "" && !dirNamed {
		return connect(ctx, settings, nil)
	}
	for {
		session, err := openFolder(ctx, dir, settings, log)
		if !errors.Is(err, errUpChanged) {
			return session, err
		}
	}
}

var errUpChanged = errors.New("auditline up has started or stopped")

func connect(ctx context.Context, settings warehouse.Settings, engine *embeddeddb.Server) (*Session, error) {
	db, err := warehouse.Open(ctx, settings)
	if err != nil {
		if engine != nil {
			err = errors.Join(err, engine.Stop())
		}
		return nil, err
	}
	return &Session{DB: db, engine: engine}, nil
}

// withDSN leaves out the environment's credentials, if they are for another server.
func withDSN(settings warehouse.Settings, dsn stage.Secret) warehouse.Settings {
	if dsn == settings.DSN {
		return settings
	}
	return warehouse.Settings{DSN: dsn, TTL: settings.TTL}
}

func openFolder(ctx context.Context, dir datadir.Dir, settings warehouse.Settings, log *slog.Logger) (*Session, error) {
	endpoints, err := dir.Endpoints()
	switch {
	case err == nil && endpoints.ClickHouseDSN == "":
		return nil, fmt.Errorf("auditline up on %s runs without ClickHouse: run `auditline-db fetch`, then start it again", dir)
	case err == nil:
		session, err := connect(ctx, withDSN(settings, stage.Secret(endpoints.ClickHouseDSN)), nil)
		if err != nil {
			if current, _ := dir.Endpoints(); current != endpoints {
				return nil, errUpChanged
			}
		}
		return session, err
	case !errors.Is(err, datadir.ErrStopped):
		return nil, err
	}
	if _, err := os.Stat(dir.ClickHouse()); errors.Is(err, os.ErrNotExist) {
		if settings.DSN != "" {
			return connect(ctx, settings, nil)
		}
		return nil, fmt.Errorf("%s holds no database: start `auditline up --dir %[1]s`, pass another --dir, or set AUDITLINE_CLICKHOUSE_DSN", dir)
	}
	engine, err := startUnlessUpDoes(ctx, dir, log)
	if err != nil {
		return nil, err
	}
	return connect(ctx, withDSN(settings, engine.DSN()), engine)
}

const upPoll = 100 * time.Millisecond

// startUnlessUpDoes gives up waiting for the folder when it is `up` that has taken it.
func startUnlessUpDoes(ctx context.Context, dir datadir.Dir, log *slog.Logger) (*embeddeddb.Server, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(upPoll):
			}
			if _, err := dir.Endpoints(); err == nil {
				cancel(errUpChanged)
			}
		}
	}()
	return embeddeddb.Start(ctx, dir.ClickHouse(), log)
}

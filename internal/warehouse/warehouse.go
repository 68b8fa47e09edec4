// Package warehouse keeps chained events in the ClickHouse table audit.events:
// its schema and views, inserts that never add a row twice, and reading it back.
package warehouse

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
)

// ClickHouse's error codes.
const (
	codeUnknownTable       = 60
	codeUnknownDatabase    = 81
	codeViolatedConstraint = 469
	codeAccessDenied       = 497
)

// DB is a pool of connections. It is safe for concurrent use.
type DB struct {
	conn     driver.Conn
	settings Settings
	// rawFormats is set for HTTP, which carries any of ClickHouse's formats.
	rawFormats bool

	clock struct {
		sync.Mutex
		server, local time.Time
	}
}

// Open connects and logs in. If the error wraps ErrSettings, trying again is of no use.
func Open(ctx context.Context, settings Settings) (*DB, error) {
	options, err := settings.options()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrSettings, err)
	}
	conn, err := connect(ctx, options)
	if hasCode(err, codeUnknownDatabase) && options.Auth.Database == "audit" {
		// Migrate has yet to make it, and our statements name it in full.
		options.Auth.Database = ""
		conn, err = connect(ctx, options)
	}
	if err != nil {
		return nil, fmt.Errorf("connect to ClickHouse at %s: %w", strings.Join(options.Addr, ","), err)
	}
	return &DB{conn: conn, settings: settings, rawFormats: options.Protocol == clickhouse.HTTP}, nil
}

func connect(ctx context.Context, options *clickhouse.Options) (driver.Conn, error) {
	conn, err := clickhouse.Open(options)
	if err != nil {
		return nil, err
	}
	if err := conn.Ping(ctx); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// Close closes the connections.
func (db *DB) Close() error { return db.conn.Close() }

// Ping reports whether the server answers.
func (db *DB) Ping(ctx context.Context) error { return db.conn.Ping(ctx) }

// clockRefresh is how long the server's clock is followed by our own.
const clockRefresh = time.Minute

// Now returns the time by the server's clock, or a little before it.
func (db *DB) Now(ctx context.Context) (time.Time, error) {
	db.clock.Lock()
	defer db.clock.Unlock()
	if time.Since(db.clock.local) > clockRefresh {
		var micros int64
		if err := db.conn.QueryRow(ctx, "SELECT toUnixTimestamp64Micro(now64(6))").Scan(&micros); err != nil {
			return time.Time{}, fmt.Errorf("read ClickHouse's clock: %w", err)
		}
		db.clock.server, db.clock.local = time.UnixMicro(micros), time.Now()
	}
	return db.clock.server.Add(time.Since(db.clock.local)), nil
}

// doubtClock makes Now ask the server. The monotonic clock stands still in a suspended machine.
func (db *DB) doubtClock() {
	db.clock.Lock()
	defer db.clock.Unlock()
	db.clock.local = time.Time{}
}

func hasCode(err error, code int32) bool {
	exception, ok := errors.AsType[*clickhouse.Exception](err)
	return ok && exception.Code == code
}

// each runs a query and calls visit at every row. An error from visit abandons the query.
func (db *DB) each(ctx context.Context, query string, visit func(driver.Rows) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	rows, err := db.conn.Query(ctx, query)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := visit(rows); err != nil {
			cancel()
			return err
		}
	}
	return rows.Err()
}

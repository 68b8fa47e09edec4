package warehouse

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"slices"
	"strings"
	"text/template"

	"github.com/auditline/auditline/internal/sqltext"
	"github.com/auditline/auditline/pkg/events"
)

// SchemaVersion is the version of database audit that this release uses.
const SchemaVersion = 1

// ErrSchema is wrapped by errors about a schema of another version, or none.
var ErrSchema = errors.New("wrong ClickHouse schema")

//go:embed schema/*.sql
var schemaFiles embed.FS

var schemaTemplates = template.Must(template.ParseFS(schemaFiles, "schema/*.sql"))

// tuning holds table settings that only save CPU time, and so are left out on
// a server that lacks them. BenchmarkInsert shows their effect.
var tuning = []struct{ name, value string }{
	{"auto_statistics_types", "''"},
	// An insert writes and syncs one data file, not several for each column.
	{"min_bytes_for_wide_part", "134217728"},
	{"ratio_of_defaults_for_sparse_serialization", "1"},
	{"max_compress_block_size", "131072"},
	// More parts to a merge, so that a row is rewritten less often.
	{"merge_selector_base", "16"},
}

// dialect fills in the schema's templates.
type dialect struct {
	OnCluster  string
	Replicated bool
	// Tuning holds the entries of tuning that the server knows.
	Tuning            []string
	TypeFez, TypeLoss int32
}

func (s Settings) dialect() dialect {
	d := dialect{Replicated: s.Replicated, TypeFez: events.TypeFez, TypeLoss: events.TypeLoss}
	if s.Cluster != "" {
		// Unreplicated tables on several servers would each hold a part of every log.
		d.OnCluster, d.Replicated = " ON CLUSTER "+sqltext.Identifier(s.Cluster), true
	}
	return d
}

// Engine returns a table's engine. The path names no shard, because a writer
// must see all rows of a log.
func (d dialect) Engine(table string) string {
	if d.Replicated {
		return "ReplicatedMergeTree('/clickhouse/auditline/" + table + "', '{replica}')"
	}
	return "MergeTree"
}

// statements returns every version's statements in order, then the views. Each
// does nothing if it has been run, so any number of exporters can run them at
// once, and a dropped table or view comes back.
func (d dialect) statements() ([]string, error) {
	var script strings.Builder
	for version := 1; version <= SchemaVersion; version++ {
		if err := schemaTemplates.ExecuteTemplate(&script, fmt.Sprintf("v%d.sql", version), d); err != nil {
			return nil, err
		}
	}
	if err := schemaTemplates.ExecuteTemplate(&script, "views.sql", d); err != nil {
		return nil, err
	}
	return strings.Split(strings.TrimSuffix(script.String(), ";\n"), ";\n"), nil
}

// Migrate creates or upgrades database audit and applies the TTL setting. With
// SkipMigration it only checks the version. It refuses a newer schema.
func (db *DB) Migrate(ctx context.Context) error {
	var version uint32
	err := db.conn.QueryRow(ctx, "SELECT max(version) FROM audit.schema_versions").Scan(&version)
	switch {
	case err != nil && !hasCode(err, codeUnknownDatabase) && !hasCode(err, codeUnknownTable):
		return fmt.Errorf("read schema version: %w", err)
	case version > SchemaVersion:
		return fmt.Errorf("%w: it has version %d and this release knows %d; upgrade auditline", ErrSchema, version, SchemaVersion)
	case db.settings.SkipMigration && version < SchemaVersion:
		return fmt.Errorf("%w: it has version %d and this release needs %d; run `auditline sql --migrate` as an administrator, or unset AUDITLINE_CLICKHOUSE_SKIP_MIGRATION",
			ErrSchema, version, SchemaVersion)
	case db.settings.SkipMigration:
		return nil
	}
	err = db.migrate(ctx, version)
	if hasCode(err, codeAccessDenied) {
		return fmt.Errorf("migrate schema (set AUDITLINE_CLICKHOUSE_SKIP_MIGRATION=true for a role that only inserts): %w", err)
	} else if err != nil {
		return fmt.Errorf("migrate schema: %w", err)
	}
	return nil
}

// oldestServer is the year of the first release with everything that the schema uses.
const oldestServer = 24

func (db *DB) migrate(ctx context.Context, from uint32) error {
	server, err := db.conn.ServerVersion()
	if err != nil {
		return err
	}
	if server.Version.Major < oldestServer {
		return fmt.Errorf("%w: the server is ClickHouse %s; use %d.1 or later", ErrSettings, server.Version, oldestServer)
	}
	d := db.settings.dialect()
	var known []string
	if err := db.conn.QueryRow(ctx, "SELECT groupArray(name) FROM system.merge_tree_settings").Scan(&known); err != nil {
		return err
	}
	for _, setting := range tuning {
		if slices.Contains(known, setting.name) {
			d.Tuning = append(d.Tuning, setting.name+" = "+setting.value)
		}
	}
	statements, err := d.statements()
	if err != nil {
		return err
	}
	if from < SchemaVersion {
		// A crash before this last statement leaves the old version, and the next start repeats the rest.
		statements = append(statements, fmt.Sprintf("INSERT INTO audit.schema_versions SELECT %d", SchemaVersion))
	}
	for _, statement := range statements {
		if err := db.conn.Exec(ctx, statement); err != nil {
			return err
		}
	}
	return db.applyTTL(ctx, d)
}

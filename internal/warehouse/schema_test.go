package warehouse

import (
	"errors"
	"math"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/pkg/events"
)

func TestMigrateFromManyExportersAtOnce(t *testing.T) {
	server := clickhouse.Start(t)
	// The DSN names a database that is not there yet.
	settings := Settings{DSN: server.DSN() + "/audit", TTL: Retention(400 * day)}
	var exporters sync.WaitGroup
	for range 6 {
		db := open(t, settings)
		exporters.Go(func() {
			if err := db.Migrate(t.Context()); err != nil {
				t.Error(err)
			}
		})
	}
	exporters.Wait()
	f := fixture{DB: open(t, settings), t: t, server: server}
	f.expect("SELECT max(version) FROM audit.schema_versions", "1")

	f.sql("DROP TABLE audit.events SYNC")
	if _, err := f.NewWriter().Insert(t.Context(), f.ticket(), []chain.Span{series(t, "web", 1, 0)}); !errors.Is(err, ErrSchema) {
		t.Errorf("insert without a table: %v", err)
	}
	must(t, f.Migrate(t.Context()))
	f.expectOnce(0)
}

func TestMigrateChecksTheVersion(t *testing.T) {
	server := clickhouse.Start(t)
	admin, limited := open(t, Settings{DSN: server.DSN()}), open(t, Settings{DSN: server.DSN(), SkipMigration: true})
	if err := limited.Migrate(t.Context()); !errors.Is(err, ErrSchema) || clickhouse.Query(t, server.DSN(), "EXISTS DATABASE audit") != "0" {
		t.Errorf("without a schema and without migration: %v", err)
	}
	must(t, admin.Migrate(t.Context()))
	must(t, limited.Migrate(t.Context()))
	clickhouse.Query(t, server.DSN(), "INSERT INTO audit.schema_versions VALUES (2)")
	for _, db := range []*DB{admin, limited} {
		if err := db.Migrate(t.Context()); !errors.Is(err, ErrSchema) || !strings.Contains(err.Error(), "upgrade auditline") {
			t.Errorf("with a newer schema: %v", err)
		}
	}
}

func sampleLog(t testing.TB) chain.Span {
	return link(t, events.Log{Host: "web-1", ID: 42},
		events.Event{Time: noon.UnixNano() + 1, Type: events.TypeJournal, Actor: "alice", Action: "log", Target: "sshd", Fields: fields("MESSAGE", "hello", "TAG", "b", "TAG", "a", "RAW", "\x00\xff")},
		events.Event{Time: noon.UnixNano(), Type: events.TypeFez, Actor: "bob", Action: "stop", Outcome: events.Error, Fields: fields("FEZ_CORRELATION_ID", "c1")},
		events.Event{Time: noon.UnixNano() + 2})
}

// The sample is a dump of what the first release made, with two rows.
func TestSchemaVersion1StillOpens(t *testing.T) {
	server := clickhouse.Start(t)
	f := fixture{DB: open(t, Settings{DSN: server.DSN()}), t: t, server: server}
	dump, err := os.ReadFile("testdata/schema-v1.sql")
	must(t, err)
	for statement := range strings.SplitSeq(strings.TrimSpace(string(dump)), ";\n") {
		f.sql(statement)
	}
	must(t, f.Migrate(t.Context()))
	f.insert(f.NewWriter(), 1, sampleLog(t))
	f.expectRows(sampleLog(t))
	const describe = "SELECT create_table_query FROM system.tables WHERE database = 'audit' ORDER BY name"
	f.expect(describe, setUp(t).sql(describe))
}

func TestTTL(t *testing.T) {
	f := setUp(t)
	expectTTL := func(setting Retention, want time.Duration) {
		t.Helper()
		must(t, open(t, Settings{DSN: f.server.DSN(), TTL: setting}).Migrate(t.Context()))
		if got, err := f.TTL(t.Context()); got != want || err != nil {
			t.Errorf("after setting %v the TTL is %v, %v; want %v", time.Duration(setting), got, err, want)
		}
	}
	expectTTL(Forever, 0)
	expectTTL(Retention(30*day), 30*day)
	expectTTL(0, 30*day)
	span := link(t, events.Log{Host: "web", ID: 1}, events.Event{Time: 1},
		events.Event{Time: time.Now().Add(-31 * day).UnixNano()}, events.Event{Time: time.Now().Add(-29 * day).UnixNano()}, events.Event{Time: math.MaxInt64})
	f.insert(f.NewWriter(), 4, span)
	testenv.Eventually(t, func() error {
		f.sql("OPTIMIZE TABLE audit.events FINAL")
		if ids := f.sql("SELECT arraySort(groupArray(id)) FROM audit.events"); ids != "[2,3]" {
			return errors.New("ids are " + ids)
		}
		return nil
	})
	expectTTL(Forever, 0)

	f.sql("ALTER TABLE audit.events MODIFY TTL toDateTime(time) + INTERVAL 90 DAY")
	expectTTL(0, 90*day)
	f.sql("ALTER TABLE audit.events MODIFY TTL time + INTERVAL 1 DAY WHERE actor = 'mallory'")
	if _, err := f.TTL(t.Context()); !errors.Is(err, ErrForeignTTL) {
		t.Errorf("a TTL that picks rows gives %v", err)
	}
}

func TestClusterStatementsParse(t *testing.T) {
	dsn := clickhouse.Start(t).DSN()
	statements, err := Settings{Cluster: "eu`1"}.dialect().statements()
	must(t, err)
	for _, statement := range statements {
		parsed := clickhouse.Query(t, dsn, "SELECT formatQuerySingleLine($sql$"+statement+"$sql$) FORMAT TSVRaw")
		if !strings.Contains(parsed, "ON CLUSTER `eu\\`1`") || strings.Contains(parsed, "= MergeTree") {
			t.Errorf("not for the cluster: %s", parsed)
		}
	}
}

func FuzzEngineClause(f *testing.F) {
	f.Add("MergeTree ORDER BY id TTL time + toIntervalDay(30) SETTINGS a = 1")
	f.Add("MergeTree TTL toDateTime(least(toInt64(time) + 60, 4294967295))")
	f.Fuzz(func(t *testing.T, clause string) {
		if ttl, err := engineClause(clause).ttl(); ttl < 0 || err != nil && ttl != 0 {
			t.Errorf("TTL %v, error %v", ttl, err)
		}
	})
}

package warehouse

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
)

func readRepoFile(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(testenv.Root(), name))
	must(t, err)
	return string(data)
}

// asRole starts the engine with a user who has a role's grants and no others.
// The embedded engine cannot store roles, but takes grants from its configuration.
func asRole(t *testing.T, dir, role string) fixture {
	t.Helper()
	var grants string
	for _, grant := range regexp.MustCompile(`(?m)^(GRANT .*) TO `+role+`;$`).FindAllStringSubmatch(readRepoFile(t, "deploy/clickhouse/roles.sql"), -1) {
		grants += "<query>" + grant[1] + "</query>"
	}
	config := filepath.Join(t.TempDir(), "config.xml")
	must(t, os.WriteFile(config, fmt.Appendf(nil, `<clickhouse><users_config>%s</users_config><profiles><default/></profiles>
		<users><default><password/><profile>default</profile><grants>%s</grants></default></users></clickhouse>`, config, grants), 0o600))
	server := clickhouse.StartIn(t, dir, "--config", config)
	return fixture{DB: open(t, Settings{DSN: server.DSN(), SkipMigration: true}), t: t, server: server}
}

func TestRoles(t *testing.T) {
	dir := t.TempDir()
	admin := clickhouse.StartIn(t, dir)
	must(t, open(t, Settings{DSN: admin.DSN(), TTL: Retention(36000 * day)}).Migrate(t.Context()))
	clickhouse.Query(t, admin.DSN(), "SELECT formatQuery(arrayJoin(arrayPopBack(splitByString(';\\n', replaceRegexpAll($sql$"+
		readRepoFile(t, "deploy/clickhouse/roles.sql")+"$sql$, '--[^\\n]*', '')))))")
	must(t, admin.Stop())
	refused := func(f fixture, more ...string) {
		t.Helper()
		for _, statement := range append(more, "ALTER TABLE audit.events UPDATE actor = 'x' WHERE 1", "DELETE FROM audit.events WHERE 1",
			"TRUNCATE audit.events", "DROP TABLE audit.events", "DROP VIEW audit.changes", "INSERT INTO audit.schema_versions VALUES (9)") {
			if _, err := clickhouse.Try(f.server.DSN(), statement); err == nil || !strings.Contains(err.Error(), "ACCESS_DENIED") {
				t.Errorf("%s: %v, want ACCESS_DENIED", statement, err)
			}
		}
	}

	writer := asRole(t, dir, "auditline_insert")
	must(t, writer.Migrate(t.Context()))
	log := series(t, "web", 10, time.Second)
	writer.insert(writer.NewWriter(), 5, part(log, 0, 5))
	writer.insert(writer.NewWriter(), 5, log)
	refused(writer, "SELECT message FROM audit.events", "SELECT fields FROM audit.events", "SELECT * FROM audit.logins")
	if err := open(t, Settings{DSN: writer.server.DSN()}).Migrate(t.Context()); err == nil || !strings.Contains(err.Error(), "SKIP_MIGRATION") {
		t.Errorf("migration by the insert role: %v", err)
	}
	must(t, writer.server.Stop())

	reader := asRole(t, dir, "auditline_read")
	reader.expectRows(log)
	if ttl, err := reader.TTL(t.Context()); ttl != 36000*day {
		t.Errorf("TTL %v, %v", ttl, err)
	}
	for _, c := range viewCases {
		reader.sql(c.query)
	}
	refused(reader, "INSERT INTO audit.events (host) VALUES ('x')")
}

// expandMacros does what Grafana and its ClickHouse plugin do to a panel's query.
func expandMacros(query, host string) string {
	return strings.NewReplacer(
		"$__timeFilter(time)", fmt.Sprintf("time >= toDateTime(%d) AND time <= toDateTime(%d)", noon.Unix(), noon.Add(day).Unix()),
		"$__timeInterval(time)", "toStartOfInterval(toDateTime(time), INTERVAL 60 second)",
		"${host:sqlstring}", "'"+host+"'", "${actor:sqlstring}", "''",
	).Replace(query)
}

func TestActivityDashboard(t *testing.T) {
	var dashboard struct {
		Panels []struct {
			Title      string
			Datasource struct{ UID string }
			Targets    []struct{ RawSQL string }
		}
	}
	must(t, json.Unmarshal([]byte(readRepoFile(t, "deploy/grafana/dashboards/activity.json")), &dashboard))
	f := setUp(t)
	story(f)
	counts := map[string]string{"Events": "18", "Hosts": "2", "Failed logins": "2", "Privilege denied or failed": "1", "Loss events": "2"}
	for _, panel := range dashboard.Panels {
		if panel.Datasource.UID != "auditline-clickhouse" || len(panel.Targets) != 1 {
			t.Fatalf("panel %q needs one query of auditline-clickhouse", panel.Title)
		}
		all, none := f.sql(expandMacros(panel.Targets[0].RawSQL, "")), f.sql(expandMacros(panel.Targets[0].RawSQL, "no such host"))
		if want, counted := counts[panel.Title]; all == "" || counted && all != want || strings.Trim(none, "0") != "" {
			t.Errorf("panel %q shows %q, and %q for an unknown host", panel.Title, all, none)
		}
		delete(counts, panel.Title)
	}
	if len(counts) > 0 {
		t.Errorf("missing panels: %v", counts)
	}
}

func TestDocumentedQueriesRun(t *testing.T) {
	f := setUp(t)
	story(f)
	manual := readRepoFile(t, "docs/queries.md")
	blocks := regexp.MustCompile("(?s)```sql\n(.*?)```").FindAllStringSubmatch(manual, -1)
	if len(blocks) == 0 {
		t.Fatal("no examples")
	}
	for _, block := range blocks {
		f.sql(block[1])
	}
	for name := range strings.FieldsSeq(f.sql("SELECT DISTINCT arrayJoin([table, name]) FROM system.columns WHERE database = 'audit' AND table != 'schema_versions'")) {
		if !strings.Contains(manual, "`"+name+"`") {
			t.Errorf("docs/queries.md does not mention %s", name)
		}
	}
}

func TestExportIsAlikeOnBothProtocols(t *testing.T) {
	f := setUp(t)
	const query = `SELECT -1 AS n, 1.5 AS f, 'it''s\t\\' AS s, CAST(NULL, 'Nullable(UInt8)') AS z, ['a', NULL] AS list, map('k', 'v''') AS m,
		toDate('2026-03-14') AS d, toNullable(toDateTime64('2026-03-14 12:00:00.5', 3, 'UTC')) AS t, toDecimal32(1.25, 2) AS money,
		toIPv4('192.0.2.1') AS ip, (1, 'x') AS pair, true AS yes`
	for _, format := range []string{FormatTyped, FormatJSON} {
		var outputs [2]strings.Builder
		for i := range outputs {
			f.rawFormats = i == 0
			must(t, f.Export(t.Context(), &outputs[i], format, query))
		}
		if outputs[0].String() != outputs[1].String() {
			t.Errorf("the server writes\n%swe write\n%s", &outputs[0], &outputs[1])
		}
	}
	if err := f.Export(t.Context(), io.Discard, "Parquet", query); err == nil || errors.Is(err, io.EOF) {
		t.Errorf("Parquet without HTTP: %v", err)
	}
}

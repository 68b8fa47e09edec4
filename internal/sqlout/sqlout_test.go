package sqlout

import (
	"encoding/csv"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/internal/warehouse"
)

func TestRun(t *testing.T) {
	db, err := warehouse.Open(t.Context(), warehouse.Settings{DSN: clickhouse.Start(t).DSN()})
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	run := func(query string, format Format, terminal bool) (string, error) {
		var out strings.Builder
		err := Run(t.Context(), db, query, Output{Writer: &out, Format: format, Terminal: terminal})
		return out.String(), err
	}
	const mixed = `SELECT -1 AS n, '=it''s\t\x1b|\xff' AS s, NULL AS z, ['a'] AS l;`
	for _, c := range []struct {
		query    string
		format   Format
		terminal bool
		want     string
	}{
		{mixed, "", false, "-1\t=it's\\t\x1b|\xff\t\\N\t['a']\n"},
		{mixed, "", true, " n  s                 z     l\n──  ────────────────  ────  ─────\n-1  =it's\\t\\x1b|\\xff  NULL  ['a']\n(1 row)\n"},
		{mixed, CSV, false, "n,s,z,l\n-1,\"'=it's\t\x1b|\xff\",,['a']\n"},
		{mixed, JSON, false, `{"n":-1,"s":"=it's\t\u001B|` + "\ufffd" + `","z":null,"l":["a"]}` + "\n"},
		{mixed, Markdown, false, "| n | s | z | l |\n| --: | --- | --- | --- |\n" + `| -1 | =it's\\t\\x1b\|\\xff |  | \['a'\] |` + "\n"},
		{"SELECT 1 AS `@a` WHERE 0", CSV, false, "'@a\n"},
		{`SELECT '\x1b' FORMAT RawBLOB`, "", true, "\\x1b\n"},
		{"SELECT 'a' FORMAT CSV", "", false, "\"a\"\n"},
		{"CREATE TABLE t (s String) ENGINE = Memory", "", true, ""},
		{"INSERT INTO t VALUES ('?{a:b}$1'), ('')", JSON, false, ""},
		{"SELECT * FROM t", "", false, "?{a:b}$1\n\n"},
	} {
		if got, err := run(c.query, c.format, c.terminal); got != c.want || err != nil {
			t.Errorf("%s as %q:\n%q, %v; want\n%q", c.query, c.format, got, err, c.want)
		}
	}
	const many = "SELECT number, 'twenty bytes of text' FROM numbers(70000)"
	if got, err := run(many, Table, false); strings.Count(got, "\n") != 70003 || err != nil {
		t.Errorf("a long table has %d lines, %v", strings.Count(got, "\n"), err)
	}
	if got, err := run(many, Parquet, false); strings.Count(got, "PAR1") != 2 || err != nil {
		t.Errorf("Parquet is not one file: %v", err)
	}
	for query, format := range map[string]Format{"; ": "", "SELECT 1": Parquet, "SELECT 1 FORMAT CSV": JSON, "SELECT nope": "", "SELECT throwIf(number = 200000) FROM numbers(200001)": TSV} {
		if _, err := run(query, format, true); err == nil {
			t.Errorf("%q as %q succeeded", query, format)
		}
	}
}

func FuzzStyles(f *testing.F) {
	f.Add("a\tb\nString\tString\n =1\t\\t@x;\"\n\\N\t\x1b[2J\n")
	f.Fuzz(func(t *testing.T, result string) {
		var screen, sheet strings.Builder
		for _, s := range []style{&tableStyle{w: &screen}, markdownStyle{&screen}, tsvStyle{&screen, true}, csvStyle{&sheet, false}} {
			printer := &typedPrinter{style: s}
			if _, err := (&lineSplitter{take: printer.line}).Write([]byte(result)); err != nil || printer.end() != nil {
				return
			}
			for _, column := range printer.columns {
				if column.number {
					return
				}
			}
		}
		if shown := strings.NewReplacer("\n", "", "\t", "").Replace(screen.String()); strings.ContainsFunc(shown, escape.Unsafe) {
			t.Errorf("the terminal gets %q", shown)
		}
		rows, err := csv.NewReader(strings.NewReader(sheet.String())).ReadAll()
		if err != nil {
			t.Fatal(err)
		}
		for _, row := range rows {
			for _, text := range row {
				if strings.IndexAny(strings.TrimSpace(text), "=+-@") == 0 {
					t.Errorf("cell %q is a formula", text)
				}
			}
		}
	})
}

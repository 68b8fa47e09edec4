package main

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
)

func runSQL(t *testing.T, input string, notes io.Writer, args ...string) (string, error) {
	var out strings.Builder
	cmd := rootCommand()
	cmd.SetArgs(append([]string{"sql"}, args...))
	cmd.SetIn(strings.NewReader(input))
	cmd.SetOut(&out)
	cmd.SetErr(notes)
	err := cmd.ExecuteContext(t.Context())
	return out.String(), err
}

// sqlNotes calls itself at each line that the command logs.
type sqlNotes func()

func (call sqlNotes) Write(line []byte) (int, error) {
	call()
	return len(line), nil
}

func TestSQLFindsTheDatabase(t *testing.T) {
	t.Setenv("PATH", filepath.Dir(clickhouse.Program(t))+":"+os.Getenv("PATH"))
	dir := datadir.Dir(t.TempDir())
	count := func(notes io.Writer, args ...string) {
		t.Helper()
		if got, err := runSQL(t, "\ufeffSELECT count(), 'x'\r\nFROM audit.events;\r\n", notes, append(args, "-")...); got != "0\tx\n" || err != nil {
			t.Errorf("with %v: %q, %v", args, got, err)
		}
	}
	if _, err := runSQL(t, "", io.Discard, "--dir", string(dir), "SELECT 1"); err == nil || !strings.Contains(err.Error(), "holds no database") {
		t.Errorf("on an empty folder: %v", err)
	}
	if err := os.Mkdir(dir.ClickHouse(), 0o700); err != nil {
		t.Fatal(err)
	}
	var stopped sync.WaitGroup
	for range 2 {
		stopped.Go(func() { count(io.Discard, "--dir", string(dir), "--migrate") })
	}
	stopped.Wait()

	// As `up` does: take the folder, start the engine, and announce it later.
	lock, err := durable.Lock(string(dir))
	if err != nil {
		t.Fatal(err)
	}
	defer lock.Close()
	dsn := clickhouse.StartIn(t, dir.ClickHouse()).DSN()
	count(sqlNotes(func() {
		if err := dir.Announce(datadir.Endpoints{ClickHouseDSN: string(dsn)}); err != nil {
			t.Error(err)
		}
	}), "--dir", string(dir))

	t.Setenv("AUDITLINE_CLICKHOUSE_DSN", string(dsn))
	count(io.Discard)
}

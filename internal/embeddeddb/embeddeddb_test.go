package embeddeddb_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/chdb/library"
	"github.com/auditline/auditline/internal/embeddeddb"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
)

var quiet = slog.New(slog.DiscardHandler)

const createTable = "CREATE TABLE kept ENGINE = MergeTree ORDER BY n AS SELECT 7 AS n"

func expectTable(t *testing.T, dsn stage.Secret) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got, err := clickhouse.Try(dsn, "SELECT n FROM kept"); got != "7" {
			return fmt.Errorf("got %q, %w", got, err)
		}
		return nil
	})
}

func TestSignals(t *testing.T) {
	server := clickhouse.Start(t)
	clickhouse.Query(t, server.DSN(), createTable)
	arguments, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", server.PID()))
	password, _, _ := strings.Cut(strings.TrimPrefix(string(server.DSN()), "http://default:"), "@")
	if group, _ := syscall.Getpgid(server.PID()); group != syscall.Getpgrp() || strings.Contains(string(arguments), password) {
		t.Errorf("process group %d, arguments %q", group, arguments)
	}
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL, syscall.SIGTERM} {
		pid := server.PID()
		if err := syscall.Kill(pid, signal); err != nil {
			t.Fatal(err)
		}
		expectTable(t, server.DSN())
		testenv.Eventually(t, func() error {
			if restarted := server.PID() != pid; restarted != (signal != syscall.SIGINT) {
				return fmt.Errorf("after %v, restarted is %v", signal, restarted)
			}
			return nil
		})
		expectTable(t, server.DSN())
	}
}

// TestMain can also act as a supervisor, for a test to kill.
func TestMain(m *testing.M) {
	if dir := os.Getenv("TEST_PARENT_DIR"); dir != "" {
		server, err := embeddeddb.StartProgram(context.Background(), os.Getenv("TEST_PARENT_PROGRAM"), dir, quiet)
		if err != nil {
			panic(err)
		}
		fmt.Println(string(server.DSN()))
		time.Sleep(time.Hour)
	}
	m.Run()
}

func TestFolderIsWaitedForUntilItsParentDies(t *testing.T) {
	dir, program := t.TempDir(), clickhouse.Program(t)
	parent := exec.CommandContext(t.Context(), os.Args[0])
	parent.Env = append(os.Environ(), "TEST_PARENT_DIR="+dir, "TEST_PARENT_PROGRAM="+program)
	output, err := parent.StdoutPipe()
	if err = errors.Join(err, parent.Start()); err != nil {
		t.Fatal(err)
	}
	dsn, _ := bufio.NewReader(output).ReadString('\n')
	clickhouse.Query(t, stage.Secret(strings.TrimSpace(dsn)), createTable)

	ctx, cancel := context.WithCancel(t.Context())
	if _, err := embeddeddb.StartProgram(ctx, program, dir, slog.New(slog.NewTextHandler(onWaiting(cancel), nil))); !errors.Is(err, context.Canceled) {
		t.Errorf("a second server on the folder: %v", err)
	}
	_ = parent.Process.Kill()
	_ = parent.Wait()
	expectTable(t, clickhouse.StartIn(t, dir).DSN())
}

// onWaiting is a log that calls itself when the server says that it waits.
type onWaiting func()

func (call onWaiting) Write(line []byte) (int, error) {
	if strings.Contains(string(line), "waiting") {
		call()
	}
	return len(line), nil
}

func TestMissingPartsSayHowToGetThem(t *testing.T) {
	program := clickhouse.Program(t)
	t.Setenv("PATH", t.TempDir())
	if _, err := embeddeddb.Start(t.Context(), t.TempDir(), quiet); !errors.Is(err, embeddeddb.ErrUnavailable) || !strings.Contains(err.Error(), "make build") {
		t.Errorf("without the program: %v", err)
	}
	t.Setenv(library.PathVariable, t.TempDir())
	if _, err := embeddeddb.StartProgram(t.Context(), program, t.TempDir(), quiet); !errors.Is(err, embeddeddb.ErrUnavailable) || !strings.Contains(err.Error(), "auditline-db fetch") {
		t.Errorf("without the library: %v", err)
	}
	t.Setenv(library.PathVariable, "embeddeddb.go")
	if _, err := embeddeddb.StartProgram(t.Context(), program, t.TempDir(), quiet); err == nil || !strings.Contains(err.Error(), "load library") {
		t.Errorf("with a damaged library: %v", err)
	}
}

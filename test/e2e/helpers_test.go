// Package e2e_test runs the real programs, with real NATS and the real ClickHouse engine.
package e2e_test

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/internal/testenv/procs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// site is the folder of one `auditline up`.
type site struct {
	*procs.Process
	dir string
	env []string
}

func newSite(t *testing.T, env ...string) *site {
	clickhouse.Program(t)
	return &site{dir: filepath.Join(t.TempDir(), "data"), env: append(env, "AUDITLINE_HOST=web-1")}
}

func (s *site) path(name string) string { return filepath.Join(s.dir, name) }

func (s *site) up(t *testing.T, args ...string) *site {
	t.Helper()
	s.Process = procs.Start(t, procs.Command(t, s.env, "auditline", append([]string{"up", "--dir", s.dir}, args...)...))
	s.AwaitOutput(t, "ready")
	return s
}

// command is a verb that takes --dir.
func (s *site) command(t *testing.T, args ...string) *exec.Cmd {
	return procs.Command(t, s.env, "auditline", append(args, "--dir", s.dir)...)
}

func (s *site) run(t *testing.T, args ...string) string {
	t.Helper()
	return strings.TrimSuffix(procs.Auditline(t, s.env, append(args, "--dir", s.dir)...), "\n")
}

func (s *site) await(t *testing.T, query, want string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := s.run(t, "sql", query); got != want {
			return fmt.Errorf("%s gives %q, want %q", query, got, want)
		}
		return nil
	})
}

// agree checks that a stopped site's three sinks hold the same signed records, each once.
func (s *site) agree(t *testing.T) (hashes []string) {
	t.Helper()
	procs.Auditline(t, s.env, "verify", "--key", s.path("verify.key"), s.path("archive"))
	return sameHashes(t, s.run(t, "sql", "SELECT hash FROM audit.events"), s.path("archive"), s.path("records"))
}

func sameHashes(t *testing.T, table string, folders ...string) []string {
	t.Helper()
	want := slices.Sorted(strings.FieldsSeq(table))
	if len(slices.Compact(slices.Clone(want))) != len(want) {
		t.Error("the table has a row twice")
	}
	for _, folder := range folders {
		var got []string
		for line := range strings.Lines(procs.Auditline(t, nil, "cat", "--format", "json", folder)) {
			var record struct{ Hash string }
			must(t, json.Unmarshal([]byte(line), &record))
			got = append(got, record.Hash)
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			t.Errorf("%s has %d records and the table %d, or their hashes differ", folder, len(got), len(want))
		}
	}
	return want
}

package e2e_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/procs"
	"github.com/auditline/auditline/internal/workload"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

func (s *site) flood(t *testing.T, count int) {
	t.Helper()
	_, err := workload.Send(t.Context(), s.path("journal.sock"), workload.Datagrams(workload.Fez(uint64(count)), count))
	must(t, err)
}

const count = "SELECT count() FROM audit.events"

func TestUpDrainsOnInterruptAndRefusesASecond(t *testing.T) {
	t.Parallel()
	s := newSite(t).up(t)
	if got := s.run(t, "sql", count); got != "0" {
		t.Fatalf("a new table has %s rows", got)
	}
	if second := procs.Run(t, s.command(t, "up")); second.Status == 0 || !strings.Contains(second.Stderr, "already running") {
		t.Errorf("%+v", second)
	}
	s.run(t, "send", "--actor", "o'ps\x1b", "--action", "stop", "--target", "a\x1fb", "--outcome", "denied", "TAG=1", "TAG=2")
	sender, err := journal.DialNative(s.path("journal.sock"))
	must(t, err)
	noise := make([]byte, 3<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	must(t, errors.Join(sender.Send(events.Field{Name: "LARGE", Value: string(noise)}), sender.Close()))
	s.flood(t, 5000)
	// Ctrl-C reaches the whole group, the database included.
	must(t, syscall.Kill(-s.PID(), syscall.SIGINT))
	if status := s.Wait(t); status != 0 {
		t.Fatalf("exit %d", status)
	}
	if n := len(s.agree(t)); n != 5002 {
		t.Errorf("%d events", n)
	}
	s.await(t, "SELECT hex(actor), hex(target), outcome FROM audit.events WHERE seq = 1", "6F2770731B\t611F62\tdenied")
	s.await(t, "SELECT lower(hex(SHA256(fields['LARGE']))) FROM audit.events WHERE seq = 2", fmt.Sprintf("%x", sha256.Sum256(noise)))
	if partial, _ := filepath.Glob(s.path("records/*.partial")); len(partial) > 0 {
		t.Errorf("%v was not finished", partial)
	}
	for _, secret := range []string{"token", "signing.key"} {
		text, errRead := os.ReadFile(s.path(secret))
		info, err := os.Stat(s.path(secret))
		if must(t, errors.Join(errRead, err)); info.Mode().Perm() != 0o600 || strings.Contains(s.Output(), strings.TrimSpace(string(text))) {
			t.Errorf("%s has mode %v, or was printed", secret, info.Mode())
		}
	}
}

func TestUpHealsAfterAKillAndWithFoldersGone(t *testing.T) {
	t.Parallel()
	s := newSite(t).up(t)
	var before []string
	for _, gone := range [][]string{nil, {"nats"}, {"nats", "clickhouse", "records"}} {
		s.flood(t, 3000)
		s.run(t, "send", "--action", "mark")
		testenv.Eventually(t, func() error {
			hash := s.run(t, "sql", "SELECT hash FROM audit.events WHERE action = 'mark' ORDER BY id DESC LIMIT 1")
			if hash == "" || slices.Contains(before, hash) {
				return errors.New("the mark has not arrived")
			}
			before = append(before, hash)
			return nil
		})
		s.flood(t, 2000)
		s.Kill()
		for _, name := range gone {
			testenv.Eventually(t, func() error { return os.RemoveAll(s.path(name)) })
		}
		s.up(t)
	}
	s.Stop(t)
	hashes := s.agree(t)
	for _, hash := range before {
		if !slices.Contains(hashes, hash) {
			t.Errorf("record %s is gone, or has another hash", hash)
		}
	}
	s.await(t, "SELECT uniqExact(log_id), countIf(target = 'unclean-start'), count() - max(seq) FROM audit.events", "1\t3\t0")
}

func TestUpWithoutTheEngineWritesFilesAndFillsTheTableLater(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	withEngine := s.env
	s.env = append(slices.Clone(s.env), "HOME="+t.TempDir(), "XDG_CACHE_HOME="+t.TempDir(), "CHDB_LIB_PATH=")
	if !strings.Contains(s.up(t).Output(), "auditline-db fetch") {
		t.Skip("left out: needs a machine without a system-wide libchdb")
	}
	s.flood(t, 10)
	s.Stop(t)
	s.env = withEngine
	s.up(t).Stop(t)
	if n := len(s.agree(t)); n != 10 {
		t.Errorf("%d events", n)
	}
}

func TestRestoreVerifiesFirstAndRebuildsFromTheArchiveAlone(t *testing.T) {
	t.Parallel()
	s := newSite(t).up(t)
	s.flood(t, 100)
	s.await(t, count, "100")
	s.run(t, "sql", "ALTER TABLE audit.events DELETE WHERE id % 10 = 3 SETTINGS mutations_sync = 1")
	testenv.Eventually(t, func() error {
		if s.run(t, "restore", "--clickhouse"); s.run(t, "sql", count) != "100" {
			return errors.New("rows are missing")
		}
		return nil
	})
	s.Stop(t)
	must(t, errors.Join(os.RemoveAll(s.path("clickhouse")), os.RemoveAll(s.path("records")), os.RemoveAll(s.path("nats"))))
	for _, added := range []string{"100", "0"} {
		want := "ClickHouse: " + added + " rows added\nRECORDSTREAM: " + added + " records added"
		if got := s.run(t, "restore", "--clickhouse", "--records", s.path("records")); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	s.run(t, "restore", "--broker")
	s.agree(t)

	segments, _ := filepath.Glob(s.path("archive/*/*/*.audtrail"))
	must(t, os.Truncate(segments[0], 1000))
	elsewhere := filepath.Join(t.TempDir(), "records")
	result := procs.Run(t, s.command(t, "restore", "--records", elsewhere))
	if _, err := os.Stat(elsewhere); result.Status != 1 || !strings.Contains(result.Stderr, "not intact") || err == nil {
		t.Errorf("%+v", result)
	}
}

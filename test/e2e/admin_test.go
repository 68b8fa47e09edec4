package e2e_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/procs"
)

func TestAccessInitAndDeadLetters(t *testing.T) {
	t.Parallel()
	dir, addr := t.TempDir(), procs.FreeAddr(t)
	if first, again := procs.Auditline(t, nil, "access", dir, "--host", "web-1"), procs.Auditline(t, nil, "access", dir, "--host", "web-1"); strings.Count(first, ".nkey") != 6 || again != "" {
		t.Fatalf("issued %q, then %q", first, again)
	}
	config := filepath.Join(dir, "nats.conf")
	must(t, os.WriteFile(config, fmt.Appendf(nil, "listen: %q\njetstream {store_dir: %q, max_file_store: 1TB}\ninclude access.conf\n", addr, t.TempDir()), 0o600))
	server := procs.Start(t, procs.Command(t, nil, "nats-server", "-c", config))
	server.AwaitOutput(t, "Server is ready")
	as := func(role string, more ...string) []string {
		return append(more, "AUDITLINE_NATS_URL=nats://"+addr, "AUDITLINE_NATS_NKEY_FILE="+filepath.Join(dir, role+".nkey"))
	}
	made := procs.Auditline(t, as("admin", "AUDITLINE_PARTITIONS=2"), "init")
	if resized := procs.Auditline(t, as("admin", "AUDITLINE_RAW_SIZE=1GiB"), "init"); resized != made || !strings.Contains(made, "2 partitions") {
		t.Fatalf("made %q, then %q", made, resized)
	}
	procs.Start(t, procs.Command(t, as("chainer", "AUDITLINE_ARCHIVE_DIR="+t.TempDir()), "chainer")).AwaitOutput(t, "NOT SIGNING")

	nkey, err := nats.NkeyOptionFromSeed(filepath.Join(dir, "hosts", "web-1.nkey"))
	must(t, err)
	host, err := nats.Connect(addr, nkey, nats.NoReconnect())
	must(t, err)
	defer host.Close()
	must(t, host.Publish("audit.raw.0.collected.web-1", []byte("junk")))
	awaitLetter := func(id string) {
		testenv.Eventually(t, func() error {
			if list := procs.Auditline(t, as("reader"), "dead", "list"); !strings.HasPrefix(list, id+"\t") || strings.Count(list, "malformed") != 1 {
				return fmt.Errorf("the list is %q", list)
			}
			return nil
		})
	}
	awaitLetter("1")
	procs.Auditline(t, as("admin"), "dead", "replay", "1")
	awaitLetter("2")
	procs.Auditline(t, as("admin"), "dead", "discard", "--all")
	if gone := procs.Run(t, procs.Command(t, as("admin"), "auditline", "dead", "replay", "2")); gone.Status != 1 {
		t.Errorf("%+v", gone)
	}

	procs.Auditline(t, nil, "access", dir, "--revoke-host", "web-1")
	server.Signal(syscall.SIGHUP)
	testenv.Eventually(t, func() error {
		if !host.IsClosed() {
			return errors.New("a revoked host is still connected")
		}
		return nil
	})
}

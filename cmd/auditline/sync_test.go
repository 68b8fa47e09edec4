package main

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/syncer"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/pkg/events"
)

func runSync(t *testing.T, args ...string) (string, error) {
	var out strings.Builder
	cmd := rootCommand()
	cmd.SetArgs(append([]string{"sync"}, args...))
	cmd.SetOut(&out)
	err := cmd.ExecuteContext(t.Context())
	if shown := fmt.Sprint(out.String(), err); strings.Contains(shown, "hunter2") {
		t.Errorf("the secret shows in %q", shown)
	}
	return out.String(), err
}

func TestSyncCopiesAndComparesChains(t *testing.T) {
	here, there := rig.Start(t), rig.Start(t)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Must(t, err)
	rig.Run(t, syncer.Settings{Settings: there.Settings, Listener: listener, Token: "hunter2"}, syncer.Run).AwaitReady(t)
	t.Setenv("AUDITLINE_NATS_URL", string(here.Settings.NATSURL))
	t.Setenv("AUDITLINE_NATS_USER", here.Settings.NATSUser)
	t.Setenv("AUDITLINE_NATS_PASSWORD", string(here.Settings.NATSPassword))
	t.Setenv("AUDITLINE_ARCHIVE_DIR", here.ArchiveDir)
	address, withPassword := "http://"+listener.Addr().String(), "http://u:hunter2@"+listener.Addr().String()
	here.Collect(t, events.Log{Host: "here", ID: 1}, events.Event{}, events.Event{})
	here.Trim(t)
	there.Collect(t, events.Log{Host: "there", ID: 1}, events.Event{})

	if _, err := runSync(t, "--peer", address, "--pull"); err == nil || errors.As(err, new(finding)) || !strings.Contains(err.Error(), "--token-file") {
		t.Errorf("without a credential: %v", err)
	}
	if out, err := runSync(t, "--peer", withPassword, "--push", "--pull"); err != nil || !strings.Contains(out, "(lossless): logs 2, events pushed 2, pulled 1") {
		t.Errorf("got %q, %v", out, err)
	}

	t.Setenv("AUDITLINE_PEER_TOKEN", "hunter2")
	forked := events.Log{Host: "forked", ID: 3}
	here.Collect(t, forked, events.Event{}, events.Event{Actor: "alice"})
	there.Collect(t, forked, events.Event{}, events.Event{Actor: "mallory"})
	if _, err := runSync(t, "--peer", address, "--pull"); !errors.As(err, new(finding)) || !strings.Contains(err.Error(), `"forked"/3`) || !strings.Contains(err.Error(), "record 1 ") {
		t.Errorf("got %v", err)
	}
	if out, err := runSync(t, "--peer", address, "--pull", "--acknowledge", "--host", "*here"); err != nil || !strings.Contains(out, "acknowledged") || !strings.Contains(out, "pulled 0") {
		t.Errorf("got %q, %v", out, err)
	}
}

func TestSyncRefusesABadCommandLine(t *testing.T) {
	absent := filepath.Join(t.TempDir(), "absent")
	for want, args := range map[string][]string{
		"--push, --pull or both": {"--peer", "http://127.0.0.1:1"},
		"with --peer":            {"http://u:hunter2@127.0.0.1:1", "--pull"},
		"want http":              {"--peer", "u:hunter2@127.0.0.1:1", "--pull"},
		"read token":             {"--peer", "http://127.0.0.1:1", "--pull", "--token-file", absent},
		"another --dir":          {"--peer", "http://127.0.0.1:1", "--push"},
	} {
		if _, err := runSync(t, append(args, "--dir", absent)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", args, err, want)
		}
	}
}

package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/pkg/events"
)

var tailMarks = regexp.MustCompile(`mark-\w+`)

// startTail returns a function that waits until tail has printed exactly the given marks.
func startTail(t *testing.T, args ...string) func(want string) {
	out, err := os.Create(filepath.Join(t.TempDir(), "out"))
	rig.Must(t, err)
	cmd := rootCommand()
	cmd.SetArgs(append([]string{"tail"}, args...))
	cmd.SetOut(out)
	cmd.SetErr(out)
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- cmd.ExecuteContext(ctx) }()
	t.Cleanup(func() { cancel(); rig.Must(t, <-ended); rig.Must(t, out.Close()) })
	return func(want string) {
		t.Helper()
		testenv.Eventually(t, func() error {
			text, err := os.ReadFile(out.Name())
			got := strings.ReplaceAll(strings.Join(tailMarks.FindAllString(string(text), -1), " "), "mark-", "")
			if got != want || !strings.Contains(string(text), "Following") || strings.Contains(string(text), "\x1b") {
				return fmt.Errorf("want %q in:\n%s", want, text)
			}
			return err
		})
	}
}

func TestTailPrintsEachEventOnceAcrossABrokerRestart(t *testing.T) {
	r := watchedRig(t)
	add := func(host, action, mark string) {
		r.Collect(t, events.Log{Host: host, ID: 1}, events.Event{Time: time.Now().UnixNano(), Action: action, Target: "mark-" + mark + "\x1b[2J"})
	}
	add("web.1", "login", "old")
	all, picked := startTail(t), startTail(t, "--host", "web.1", "--filter", "(action=login)", "--format", "json")
	all("")
	picked("")
	add("db", "login", "a")
	all("a")

	r.Broker.Stop()
	rig.Must(t, r.Broker.Resume())
	testenv.Eventually(t, r.Bus.Connected)
	add("web.1", "logout", "b")
	add("web.1", "login", "c")
	all("a b c")
	picked("c")
	startTail(t, "--since", "1h")("old a b c")
}

package stage

import (
	"errors"
	"log/slog"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv/procs"
)

func TestMonitorIsReadyWhenEveryStageIs(t *testing.T) {
	monitor, addr := NewMonitor(), procs.FreeAddr(t)
	first, second := monitor.Env("first", slog.Default()), monitor.Env("second", slog.Default())
	stop, err := monitor.Listen(addr)
	if err != nil {
		t.Fatal(err)
	}
	defer stop()
	expect := func(text string, ready float64) {
		t.Helper()
		page, err := procs.Get(addr, "/readyz")
		if sum, _ := procs.Metric(addr, "auditline_ready"); page != text || sum != ready || (err == nil) != (ready == 2) {
			t.Errorf("/readyz gave %q, %v, and %v stages are ready", page, err, sum)
		}
	}
	expect("first: starting\nsecond: starting\n", 0)
	first.Ready(nil)
	second.Ready(nil)
	expect("ready\n", 2)
	second.Ready(errors.New("disk full"))
	expect("second: disk full\n", 1)

	t.Setenv("AUDITLINE_METRICS_ADDR", addr)
	if err := probe(); err != nil {
		t.Errorf("a stage that is not ready is still healthy: %v", err)
	}
	if _, err := NewMonitor().Listen(addr); err == nil || !strings.HasPrefix(err.Error(), "AUDITLINE_METRICS_ADDR") {
		t.Errorf("an address in use: %v", err)
	}
}

package ops

import (
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv/procs"
)

func TestTailAndWatchOutliveUp(t *testing.T) {
	t.Parallel()
	env := []string{"AUDITLINE_DIR=" + t.TempDir()}
	start := func(ready string, args ...string) *procs.Process {
		p := procs.Start(t, procs.Command(t, env, "auditline", args...))
		p.AwaitOutput(t, ready)
		return p
	}
	send := func(target string) {
		procs.Auditline(t, env, "send", "--actor", "ops", "--action", "restart", "--target", target)
	}
	up := start("is ready", "up")
	tail := start("Following", "tail", "--format", "json")
	send("first-target")
	tail.AwaitOutput(t, "first-target")
	up.Stop(t)
	awaitStatus(t, env, 2)

	watch := start(`"error":"auditline up is not running`, "status", "--watch", "--json", "--interval", "200ms")
	up = start("is ready", "up")
	send("second-target")
	tail.AwaitOutput(t, "second-target")
	watch.AwaitOutput(t, `"version":1,"ok":true`)
	awaitStatus(t, env, 0, `^Everything is arriving`, `^Hosts: 1 (active|idle)$`)
	for _, p := range []*procs.Process{tail, watch, up} {
		p.Stop(t)
	}
	if n := strings.Count(tail.Output(), `"target":"first-target"`); n != 1 {
		t.Errorf("the first event was printed %d times", n)
	}
}

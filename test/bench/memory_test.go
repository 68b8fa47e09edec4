package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/bus"
)

const syncWait = "auditline_collector_sync_wait_seconds"

var idleCPU = measure{name: "collector when idle, % of a core", goal: "near zero"}

func peakMemory(nats string) measure {
	return measure{name: "collector's peak memory, NATS " + nats + ", MiB", goal: "under 64"}
}

// memory puts a collector under full load without a broker, and another with one.
func (b *bench) memory(t *testing.T, l load) {
	away := startCollector(t, awayURL(t))
	away.fill(t, l.datagrams)
	b.report.ours(peakMemory("away"), l.name, peakMiB(t, away.PID()))
	away.Kill()
	requireCount(t, "the spool", countSpooled(t, away.spool), len(l.datagrams))

	f := startChaining(t)
	there := startCollector(t, f.natsURL)
	there.fill(t, l.datagrams)
	f.chainer.awaitSink(t, bus.SinkArchive, there.own+len(l.datagrams))
	b.report.ours(peakMemory("there"), l.name, peakMiB(t, there.PID()))
	b.noteSyncWaits(t, l.name, there)

	// Idling is the same after any workload, and takes as long as a run.
	if len(b.report.row(idleCPU, "").ours) == 0 {
		before, started := cpuSeconds(t, there.PID()), time.Now()
		time.Sleep(b.window)
		b.report.ours(idleCPU, "", 100*(cpuSeconds(t, there.PID())-before)/time.Since(started).Seconds())
	}
}

// noteSyncWaits reports the loss window: how long the oldest event of each sync had waited.
func (b *bench) noteSyncWaits(t *testing.T, workload string, c *collector) {
	syncs := c.metric(t, syncWait+"_count")
	b.report.ours(measure{name: "wait for a sync under load, mean, ms"}, workload, 1000*c.metric(t, syncWait+"_sum")/syncs)
	for _, bound := range []int{10, 20, 50, 100, 250} {
		m := measure{name: fmt.Sprintf("waits for a sync within %d ms, %%", bound)}
		if bound == 50 {
			m.goal = "100"
		}
		b.report.ours(m, workload, 100*c.metric(t, fmt.Sprintf(`%s_bucket{le="%g"}`, syncWait, float64(bound)/1000))/syncs)
	}
}

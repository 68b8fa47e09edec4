package bench

import (
	"context"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/workload"
)

// steadyRate is the load, in events a second, under which latency is measured.
const steadyRate = 10_000

var (
	latencyP50 = measure{name: "datagram to queryable row at 10,000/s, p50, ms"}
	latencyP99 = measure{name: "datagram to queryable row at 10,000/s, p99, ms", goal: "under 1,000"}
)

func (b *bench) latency(t *testing.T, l load) {
	datagrams := workload.Datagrams(l.entries, int(b.window.Seconds()*steadyRate))
	p := startUp(t)
	stopProfile := b.profile(t, "latency-"+l.name, p.process)
	started := startClock(t)
	background(t, func(ctx context.Context) {
		if _, err := workload.SendAt(ctx, p.socket, datagrams, steadyRate); err != nil {
			t.Error(err)
		}
	})
	delays := watchDelays(t, started, time.Second/steadyRate, len(datagrams), func() (int, error) {
		rows, err := countRows(p.dsn, "")
		return rows - p.own, err
	})
	stopProfile()
	requireSentRows(t, p.dsn, len(datagrams))
	b.report.ours(latencyP50, l.name, percentile(delays, 50))
	b.report.ours(latencyP99, l.name, percentile(delays, 99))
}

// watchDelays returns the milliseconds that each event of one log took to show
// in count. They run from when it was due, so a sender that is held up counts too.
func watchDelays(t *testing.T, started time.Time, interval time.Duration, total int, count func() (int, error)) []float64 {
	delays := make([]float64, 0, total)
	await(t, "the steady load has arrived", total, func() (int, error) {
		found, err := count()
		for elapsed := time.Since(started); err == nil && len(delays) < min(found, total); {
			delays = append(delays, milliseconds(elapsed-time.Duration(len(delays))*interval))
		}
		return found, err
	})
	return delays
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

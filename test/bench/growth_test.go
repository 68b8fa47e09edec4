package bench

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/internal/testenv/procs"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// hostBatch is the number of events in a simulated host's message.
	hostBatch = 250
	// floodBatch comes near bus.BatchTarget, as a busy collector's messages do.
	floodBatch = 1000
	// inFlight is how many messages a collector publishes ahead of the chainer.
	inFlight = bus.RawPerHost / 4
	// publishers is how many hosts publish at the same moment.
	publishers = 16
	// poolSize is the number of different events of each workload, far more than a compressor's window.
	poolSize = 50_000

	quietInterval  = 100 * time.Millisecond
	sampleInterval = 500 * time.Millisecond
)

func viewTime(view string) measure { return measure{name: "view `" + view + "`, ms"} }

// growthRun is a fleet with simulated hosts.
type growthRun struct {
	*bench
	*fleet
	bus   *bus.Bus
	pools [][]events.Event
	// label takes the place of the workload in the report.
	label string
}

// growth does the same at two sizes, one ten times the other.
func (b *bench) growth(t *testing.T) {
	var pools [][]events.Event
	for _, name := range b.workloads {
		pools = append(pools, describe(t, workloads[name], min(poolSize, b.hosts*b.perHost)))
	}
	for _, hosts := range []int{b.hosts / 10, b.hosts} {
		if hosts == 0 {
			continue
		}
		label := fmt.Sprintf("%s events, %s hosts", number(float64(hosts*b.perHost)), number(float64(hosts)))
		step(t, "growth with "+label, func(t *testing.T) {
			g := &growthRun{bench: b, fleet: startFleet(t), pools: pools, label: label}
			var err error
			g.bus, err = bus.Dial(t.Context(), bus.Settings{NATSURL: stage.Secret(g.natsURL)}, bus.RoleOperator)
			must(t, err)
			t.Cleanup(g.bus.Close)
			g.fill(t, hosts)
			g.timeViews(t)
			g.restart(t)
			g.flood(t)
		})
	}
}

func (g *growthRun) note(name, goal string, figure float64) {
	g.report.ours(measure{name: name, goal: goal}, g.label, figure)
}

func (g *growthRun) fill(t *testing.T, hosts int) {
	total := hosts * g.perHost
	stopProfile := g.profile(t, fmt.Sprint("growth-", hosts), g.replicas()...)
	notePeaks := g.samplePeaks(t)
	noteCPU := g.meterCPU(t, g.members())
	started := startClock(t)
	must(t, g.publishAll(t.Context(), hosts))
	g.awaitSinks(t, total)
	g.note("growth, time to all three sinks, s", "", time.Since(started).Seconds())
	g.note("growth, events/s", "does not fall", perSecond(total, started))
	noteCPU(g.label, total)
	notePeaks()
	stopProfile()
	requireSentRows(t, g.database.DSN(), total)
	inserts := g.table.metric(t, "auditline_exporter_insert_seconds_count")
	g.note("inserts", "", inserts)
	g.note("rows per insert, mean", "", float64(total)/inserts)
}

// publishAll goes round the hosts, so that all logs are open at once. Each
// host asks about its log before every message, as a collector does.
func (g *growthRun) publishAll(ctx context.Context, count int) error {
	group, ctx := errgroup.WithContext(ctx)
	for first := range publishers {
		var hosts []*host
		for i := first; i < count; i += publishers {
			hosts = append(hosts, newHost(fmt.Sprint("host-", i), g.pools[i%len(g.pools)], i/len(g.pools)*g.perHost))
		}
		group.Go(func() error {
			for left := g.perHost; left > 0; left -= hostBatch {
				for _, h := range hosts {
					if err := g.ship(ctx, h, min(left, hostBatch)); err != nil {
						return err
					}
				}
			}
			return nil
		})
	}
	return group.Wait()
}

// ship publishes one message of count events, once the host has room for it.
func (g *growthRun) ship(ctx context.Context, h *host, count int) error {
	if err := h.awaitChained(ctx, g.bus, uint64((inFlight-1)*count)); err != nil {
		return err
	}
	return h.publish(ctx, g.bus, count)
}

// samplePeaks returns a function that reports the most that each process has held.
func (g *growthRun) samplePeaks(t *testing.T) (note func()) {
	type gauge struct {
		*process
		what, series string
		peak         float64
	}
	var gauges []*gauge
	for _, p := range g.replicas() {
		gauges = append(gauges, &gauge{p, "open files", "process_open_fds", 0}, &gauge{p, "goroutines", "go_goroutines", 0})
	}
	stop := background(t, func(ctx context.Context) {
		for again := true; again; again = retry.Sleep(ctx, sampleInterval) {
			for _, gauge := range gauges {
				value, err := procs.Metric(gauge.monitor, gauge.series)
				if err != nil {
					t.Errorf("sample %s: %v", gauge.name, err)
					return
				}
				gauge.peak = max(gauge.peak, value)
			}
		}
	})
	return func() {
		stop()
		for _, p := range g.replicas() {
			g.note(p.name+", peak memory, MiB", "under 512", peakMiB(t, p.PID()))
		}
		g.note("nats-server, peak memory, MiB", "", peakMiB(t, g.broker.PID()))
		g.note("auditline-db, peak memory, MiB", "", peakMiB(t, g.database.PID()))
		for _, gauge := range gauges {
			g.note(gauge.name+", most "+gauge.what, "bounded", gauge.peak)
		}
	}
}

func (g *growthRun) timeViews(t *testing.T) {
	dsn := g.database.DSN()
	for view := range strings.FieldsSeq(clickhouse.Query(t, dsn, "SELECT name FROM system.tables WHERE database = 'audit' AND engine = 'View' ORDER BY name")) {
		for range g.runs {
			started := time.Now()
			// A view that runs out of memory must not cost the figures that follow.
			if _, err := clickhouse.Try(dsn, "SELECT * FROM audit."+view+" FORMAT Null"); err != nil {
				t.Errorf("view %s: %v", view, err)
				break
			}
			g.report.ours(viewTime(view), g.label, milliseconds(time.Since(started)))
		}
	}
}

// restart counts reads until a new event has passed, so that work put off past readiness shows too.
func (g *growthRun) restart(t *testing.T) {
	for _, p := range g.replicas() {
		started := time.Now()
		p.Stop(t)
		g.note(p.name+", stop, s", "", time.Since(started).Seconds())
		started = time.Now()
		p.launch(t)
		g.note(p.name+", restart until ready, s", "", time.Since(started).Seconds())
	}
	must(t, g.ship(t.Context(), newHost("after-restart", g.pools[0], 0), 1))
	g.awaitSinks(t, 1)
	for _, p := range g.replicas() {
		g.note(p.name+", read by a restart, MiB", "not the history", readMiB(t, p.PID()))
	}
}

// flood times a quiet host while another in its partition sends all that it may.
func (g *growthRun) flood(t *testing.T) {
	partitions := g.bus.Deployment().Partitions
	quiet, noisy := newHost("quiet", g.pools[0], 0), newHost("noisy", g.pools[0], 0)
	for i := 0; bus.Partition(noisy.log.Host, partitions) != bus.Partition(quiet.log.Host, partitions); i++ {
		noisy.log.Host = fmt.Sprint("noisy-", i)
	}
	count, started := int(g.window/quietInterval), time.Now()
	var toHead []float64
	senders, ctx := errgroup.WithContext(t.Context())
	senders.Go(func() (err error) {
		for err == nil && time.Since(started) < g.window {
			err = g.ship(ctx, noisy, floodBatch)
		}
		return err
	})
	senders.Go(func() (err error) {
		for i := 0; err == nil && i < count; i++ {
			due := started.Add(time.Duration(i) * quietInterval)
			time.Sleep(time.Until(due))
			sent := time.Now()
			if err = quiet.publish(ctx, g.bus, 1); err == nil {
				err = quiet.awaitChained(ctx, g.bus, 0)
			}
			toHead = append(toHead, milliseconds(time.Since(sent)))
		}
		return err
	})
	toRow := watchDelays(t, started, quietInterval, count, func() (int, error) { return countRows(g.database.DSN(), "WHERE host = 'quiet'") })
	must(t, senders.Wait())
	g.note("flood from one host, events/s", "", float64(noisy.link.Next)/g.window.Seconds())
	g.note("quiet host in a flood, until chained, worst, ms", "", percentile(toHead, 100))
	g.note("quiet host in a flood, until queryable, p50, ms", "", percentile(toRow, 50))
	g.note("quiet host in a flood, until queryable, worst, ms", "", percentile(toRow, 100))
}

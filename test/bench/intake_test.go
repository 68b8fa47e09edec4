package bench

import (
	"path/filepath"
	"testing"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/internal/testenv/procs"
	"github.com/auditline/auditline/internal/workload"
)

const (
	hostName     = "web-1"
	syncedEvents = "auditline_collector_synced_events"
)

var (
	collectorRate = measure{"collector, socket to synced spool, events/s", "journald", "3×"}
	upRate        = measure{"`up`, socket to all three sinks, events/s", "journald", "1.5×, then 3×"}
)

// intake compares the collector and `up` with the same runs of journald.
func (b *bench) intake(t *testing.T, l load) {
	var measures []measure
	sides := []func(*testing.T){func(t *testing.T) {
		_, _, rate := fillJournald(t, l.datagrams)
		for _, m := range measures {
			b.report.theirs(m, l.name, rate)
		}
	}}
	if b.wants("collector") {
		measures, sides = append(measures, collectorRate), append(sides, func(t *testing.T) {
			c := startCollector(t, awayURL(t))
			stop := b.profile(t, "collector-"+l.name, c.process)
			rate := c.fill(t, l.datagrams)
			stop()
			// A kill gives it no chance to write what it had not.
			c.Kill()
			requireCount(t, "the spool", countSpooled(t, c.spool), len(l.datagrams))
			b.report.ours(collectorRate, l.name, rate)
		})
	}
	if b.wants("up") {
		measures, sides = append(measures, upRate), append(sides, func(t *testing.T) {
			_, _, rate := b.fillUp(t, "up-"+l.name, l.datagrams)
			b.report.ours(upRate, l.name, rate)
		})
	}
	b.alternate(t, sides...)
}

func send(t *testing.T, socket string, datagrams [][]byte) {
	_, err := workload.Send(t.Context(), socket, datagrams)
	must(t, err)
}

// fillJournald times a new journald, and returns its closed files.
func fillJournald(t *testing.T, datagrams [][]byte) (paths []string, content journalContent, rate float64) {
	j := journald.Start(t, journald.Options{Hostname: hostName})
	started := startClock(t)
	send(t, j.Socket, datagrams)
	j.Sync()
	rate = perSecond(len(datagrams), started)
	j.Stop()
	paths = j.Files()
	content = readJournal(t, paths)
	// journald may write the last entry of a full file again in the next.
	if extra := content.sent - len(datagrams); extra < 0 || extra >= len(paths) {
		requireCount(t, "the journal", content.sent, len(datagrams))
	}
	return paths, content, rate
}

// collector is a process with a socket and a spool, alone or as part of `up`.
type collector struct {
	*process
	socket, spool string
	// own is the number of events that it made itself, as it started.
	own int
}

// awayURL is an address in our own network where no broker listens.
func awayURL(t *testing.T) string { return "nats://" + procs.FreeAddr(t) }

func startCollector(t *testing.T, natsURL string) *collector {
	dir := t.TempDir()
	c := &collector{socket: filepath.Join(dir, "journal.sock"), spool: filepath.Join(dir, "spool")}
	c.start(t, []string{"AUDITLINE_NATS_URL=" + natsURL, "AUDITLINE_SOCKET=" + c.socket, "AUDITLINE_SPOOL_DIR=" + c.spool}, "collector")
	c.settle(t)
	return c
}

func (c *collector) start(t *testing.T, env []string, command ...string) {
	c.process = start(t, command[0], append(env, "AUDITLINE_HOST="+hostName), command...)
}

// settle waits for the events that a collector makes as it starts.
func (c *collector) settle(t *testing.T) {
	c.awaitMetric(t, syncedEvents, int(c.metric(t, "auditline_collector_events_total")))
	c.own = int(c.metric(t, syncedEvents))
}

// fill returns the rate at which datagrams were synced.
func (c *collector) fill(t *testing.T, datagrams [][]byte) float64 {
	started := startClock(t)
	send(t, c.socket, datagrams)
	c.awaitMetric(t, syncedEvents, c.own+len(datagrams))
	return perSecond(len(datagrams), started)
}

// pipeline is a running `auditline up`.
type pipeline struct {
	collector
	dir datadir.Dir
	dsn stage.Secret
}

func startUp(t *testing.T) *pipeline {
	dir := datadir.Dir(t.TempDir())
	p := &pipeline{collector: collector{socket: dir.Socket(), spool: dir.Spool()}, dir: dir}
	p.start(t, nil, "auditline", "up", "--dir", string(dir))
	p.AwaitOutput(t, "auditline is ready")
	p.settle(t)
	endpoints, err := dir.Endpoints()
	must(t, err)
	if p.dsn = stage.Secret(endpoints.ClickHouseDSN); p.dsn == "" {
		t.Fatal("auditline up runs without ClickHouse: put auditline-db beside it")
	}
	p.awaitSinks(t, p.own)
	return p
}

// awaitSinks asks the table only at the end, since a query costs more than a look at the metrics.
func (p *pipeline) awaitSinks(t *testing.T, want int) {
	for _, sink := range []string{bus.SinkArchive, bus.SinkRecords, bus.SinkClickHouse} {
		p.awaitSink(t, sink, want)
	}
	await(t, "the rows can be queried", want, func() (int, error) { return countRows(p.dsn, "") })
}

// fillUp times a new `up`, and returns its folder and the number of events there.
func (b *bench) fillUp(t *testing.T, label string, datagrams [][]byte) (dir datadir.Dir, held int, rate float64) {
	p := startUp(t)
	stop := b.profile(t, label, p.process)
	started := startClock(t)
	send(t, p.socket, datagrams)
	p.awaitSinks(t, p.own+len(datagrams))
	rate = perSecond(len(datagrams), started)
	stop()
	requireSentRows(t, p.dsn, len(datagrams))
	p.Stop(t)
	// The stop may add events of its own, to both kinds of file.
	held = countVerified(t, []byte(procs.Auditline(t, nil, verifyArgs(p.dir)...)))
	requireCount(t, "the RECORDSTREAM folder", countFinishedRecords(t, p.dir.Records()), held)
	if held < p.own+len(datagrams) {
		requireCount(t, "the archive", held, p.own+len(datagrams))
	}
	return p.dir, held, rate
}

func verifyArgs(dir datadir.Dir) []string {
	return []string{"verify", "--json", "--key", dir.VerifyKey(), dir.Archive()}
}

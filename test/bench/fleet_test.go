package bench

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/embeddeddb"
	"github.com/auditline/auditline/internal/testenv/procs"
)

// brokerConfig syncs every write, as the shipped configurations do.
const brokerConfig = `listen: %q
max_payload: %d
jetstream { store_dir: %q, sync_interval: always }
`

// fleet is one process of each stage behind the collectors, and an exporter for each sink.
type fleet struct {
	dir                     datadir.Dir
	natsURL                 string
	broker                  *procs.Process
	database                *embeddeddb.Server
	chainer, table, records *process
}

// startChaining starts only the broker and the chainer.
func startChaining(t *testing.T) *fleet {
	addr := procs.FreeAddr(t)
	f := &fleet{dir: datadir.Dir(t.TempDir()), natsURL: "nats://" + addr}
	config := filepath.Join(string(f.dir), "nats.conf")
	_, err := checkpoint.WriteKeys("bench", f.dir.SigningKey(), f.dir.VerifyKey(), false)
	must(t, err, os.WriteFile(config, fmt.Appendf(nil, brokerConfig, addr, bus.MaxPayload, f.dir.NATS()), 0o600))
	f.broker = spawn(t, nil, "nats-server", "--config", config)
	f.broker.AwaitOutput(t, "Server is ready")
	f.chainer = f.start(t, "chainer", "chainer", "AUDITLINE_ARCHIVE_DIR="+f.dir.Archive(), "AUDITLINE_SIGNING_KEY_FILE="+f.dir.SigningKey())
	return f
}

func startFleet(t *testing.T) *fleet {
	f := startChaining(t)
	var err error
	program := filepath.Join(procs.Bin(t), embeddeddb.Program)
	f.database, err = embeddeddb.StartProgram(t.Context(), program, f.dir.ClickHouse(), slog.New(slog.NewTextHandler(os.Stderr, nil)))
	must(t, err)
	t.Cleanup(func() { must(t, f.database.Stop()) })
	f.table = f.start(t, "exporter to ClickHouse", "exporter", "AUDITLINE_CLICKHOUSE_DSN="+string(f.database.DSN()))
	f.records = f.start(t, "exporter to RECORDSTREAM", "exporter", "AUDITLINE_RECORDS_DIR="+f.dir.Records())
	return f
}

func (f *fleet) start(t *testing.T, name, program string, env ...string) *process {
	return start(t, name, append(env, "AUDITLINE_NATS_URL="+f.natsURL), program)
}

func (f *fleet) replicas() []*process { return []*process{f.chainer, f.table, f.records} }

// awaitSinks waits until each replica has written so many events since its start.
func (f *fleet) awaitSinks(t *testing.T, want int) {
	f.chainer.awaitSink(t, bus.SinkArchive, want)
	f.records.awaitSink(t, bus.SinkRecords, want)
	f.table.awaitSink(t, bus.SinkClickHouse, want)
}

// member is any process of a fleet, ours or not.
type member struct {
	name string
	pid  int
}

func (f *fleet) members() []member {
	members := []member{{"nats-server", f.broker.PID()}}
	for _, p := range f.replicas() {
		members = append(members, member{p.name, p.PID()})
	}
	return append(members, member{embeddeddb.Program, f.database.PID()})
}

func stageRate(name string) measure { return measure{name: name + ", events per CPU second"} }

// meterCPU returns a function that reports the members' CPU time from now on, spread over some events.
func (b *bench) meterCPU(t *testing.T, members []member) (note func(workload string, events int)) {
	before := make([]float64, len(members))
	for i, m := range members {
		before[i] = cpuSeconds(t, m.pid)
	}
	return func(workload string, events int) {
		for i, m := range members {
			b.report.ours(stageRate(m.name), workload, float64(events)/(cpuSeconds(t, m.pid)-before[i]))
		}
	}
}

// stages sends one host's events through separate processes.
func (b *bench) stages(t *testing.T, l load) {
	f := startFleet(t)
	c := startCollector(t, f.natsURL)
	f.awaitSinks(t, c.own)
	stop := b.profile(t, "stages-"+l.name, append(f.replicas(), c.process)...)
	note := b.meterCPU(t, append([]member{{c.name, c.PID()}}, f.members()...))
	send(t, c.socket, l.datagrams)
	f.awaitSinks(t, c.own+len(l.datagrams))
	note(l.name, len(l.datagrams))
	stop()
	requireSentRows(t, f.database.DSN(), len(l.datagrams))
}

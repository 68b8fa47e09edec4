package chaos

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chdb/library"
	"github.com/auditline/auditline/internal/embeddeddb"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/procs"
)

const (
	brokerCount    = 3
	collectorCount = 4
	// Each other stage has standing replicas, and one spare that comes and goes.
	standingCount = 2

	// patience bounds each wait for a condition. It is long so that a loaded machine is slow rather than red.
	patience    = 3 * time.Minute
	clockLayout = "15:04:05.000"
)

// fleet is a whole deployment on loopback. Every connection in it passes through a link.
type fleet struct {
	t   *testing.T
	dir string
	// bin holds the programs, and mutated any that take their place.
	bin, mutated string
	timeline     *os.File
	password     string

	brokers, collectors, chainers, exporters, syncers []*member
	database                                          *member

	brokerAddrs, syncerAddrs []string
	tableURL                 string
	// routes holds the link between the two brokers other than each one.
	routes    [brokerCount]*link
	tableLink *link
	inserts   *insertTrap
	// lastWiped may still be catching up.
	lastWiped *member

	// observer reads the sinks' rosters, past all links.
	observer *bus.Bus
	load     *load
}

func needMachine(t *testing.T) {
	testenv.NeedRoot(t)
	if os.Getenv(namespaceVariable) == "" {
		testenv.Missing(t, "a mount namespace")
	}
	if _, err := library.Find(); err != nil {
		testenv.Missing(t, "libchdb.so (make engine)")
	}
}

// startFleet returns once every standing member is ready.
func startFleet(t *testing.T, mutated string) *fleet {
	needMachine(t)
	f := &fleet{t: t, bin: procs.Bin(t), mutated: mutated, password: rand.Text()}
	f.makeFolder()
	access := []string{"access", f.path("access")}
	for i := range collectorCount {
		access = append(access, "--host", hostName(i))
	}
	procs.Auditline(t, nil, access...)
	procs.Auditline(t, nil, "keygen", f.path("keys"))
	f.addBrokers()
	f.addDatabase()
	f.addStages()
	t.Cleanup(func() { together(f.members(), (*member).kill) })

	together(append(slices.Clone(f.brokers), f.database), (*member).start)
	f.makeStreams()
	standing := slices.Concat(f.collectors, f.chainers[:standingCount], f.exporters[:standingCount], f.syncers[:standingCount])
	together(standing, (*member).start)
	for _, m := range standing {
		f.require(m.name+" is ready", m.ready)
	}
	f.require("partitions are shared out", func() error { return f.evenShares(allSinks...) })
	return f
}

func (f *fleet) makeFolder() {
	var err error
	if f.dir, err = os.MkdirTemp("", "auditline-chaos-"); err != nil {
		f.t.Fatal(err)
	}
	f.t.Cleanup(func() {
		if f.keep() {
			f.t.Logf("logs and data are kept in %s; logs/timeline.log lists the faults", f.dir)
		} else if err := os.RemoveAll(f.dir); err != nil {
			f.t.Error(err)
		}
	})
	if err = os.Mkdir(f.path("logs"), 0o755); err == nil {
		f.timeline, err = os.Create(f.path("logs", "timeline.log"))
	}
	if err != nil {
		f.t.Fatal(err)
	}
	f.t.Cleanup(func() { _ = f.timeline.Close() })
}

func (f *fleet) keep() bool                  { return *keepFlag || f.t.Failed() }
func (f *fleet) path(parts ...string) string { return filepath.Join(f.dir, filepath.Join(parts...)) }
func hostName(i int) string                  { return fmt.Sprint("host-", i+1) }

func (f *fleet) members() []*member {
	return slices.Concat(f.collectors, f.syncers, f.chainers, f.exporters, f.brokers, []*member{f.database})
}

func (f *fleet) newMember(name, program string) *member {
	m := &member{fleet: f, name: name, program: filepath.Join(f.bin, program), monitor: procs.FreeAddr(f.t)}
	if _, err := os.Stat(filepath.Join(f.mutated, program)); f.mutated != "" && err == nil {
		m.program = filepath.Join(f.mutated, program)
	}
	return m
}

const brokerConfig = `server_name: %q
listen: %q
http: %q
max_payload: 22MB
jetstream { store_dir: %q, sync_interval: always, max_file_store: 64GB, max_memory_store: 256MB }
# Neither clients nor servers may learn of an address that bypasses their link.
cluster { name: chaos, listen: %q, advertise: %q, no_advertise: true, routes: [%s] }
include "access/access.conf"
`

func (f *fleet) addBrokers() {
	var routeAddrs []string
	for i := range brokerCount {
		f.brokerAddrs, routeAddrs = append(f.brokerAddrs, procs.FreeAddr(f.t)), append(routeAddrs, procs.FreeAddr(f.t))
		f.routes[i] = newLink(f.t)
	}
	deadEnd := newLink(f.t)
	deadEnd.set(refusing)
	for i := range brokerCount {
		var routes []string
		for j, addr := range routeAddrs {
			if j != i {
				addr = f.routes[brokerCount-i-j].to(addr)
			}
			routes = append(routes, fmt.Sprintf(`"nats://%s"`, addr))
		}
		m := f.newMember(fmt.Sprint("nats-", i+1), "nats-server")
		m.args = []string{"--config", f.path(m.name + ".conf")}
		config := fmt.Appendf(nil, brokerConfig, m.name, f.brokerAddrs[i], m.monitor, m.dataDir(),
			routeAddrs[i], deadEnd.to(routeAddrs[i]), strings.Join(routes, ", "))
		if err := os.WriteFile(m.args[1], config, 0o644); err != nil {
			f.t.Fatal(err)
		}
		f.brokers = append(f.brokers, m)
	}
}

// addDatabase keeps the socket itself, so that the address stays the same across restarts.
func (f *fleet) addDatabase() {
	listener := listen(f.t)
	socket, errSocket := listener.File()
	lifeline, ourEnd, err := os.Pipe()
	if err = errors.Join(err, errSocket); err != nil {
		f.t.Fatal(err)
	}
	f.t.Cleanup(func() { _ = errors.Join(socket.Close(), lifeline.Close(), ourEnd.Close()) })
	m := f.newMember("clickhouse", embeddeddb.Program)
	m.args, m.files = []string{"--" + embeddeddb.SupervisedFlag, "--dir", m.dataDir()}, []*os.File{socket, lifeline}
	m.env = []string{embeddeddb.PasswordVariable + "=" + f.password}
	f.database, f.tableURL = m, f.dsn(listener.Addr().String())
	f.tableLink, f.inserts = newLink(f.t), newInsertTrap(f.t, listener.Addr().String())
}

func (f *fleet) dsn(addr string) string { return "http://default:" + f.password + "@" + addr }

func (m *member) dataDir() string { return m.fleet.path("volumes", m.name, "data") }
func (m *member) socket() string  { return m.fleet.path(m.name + ".sock") }

func (m *member) ready() error {
	_, err := procs.Get(m.monitor, "/readyz")
	return err
}

func (f *fleet) newStage(program string, i int, credential string, smallDisk bool) *member {
	m := f.newMember(fmt.Sprint(program, "-", i+1), program)
	m.link = newLink(f.t)
	var urls []string
	for _, addr := range f.brokerAddrs {
		urls = append(urls, m.link.to(addr))
	}
	m.env = append(f.natsEnv(urls, credential), "AUDITLINE_METRICS_ADDR="+m.monitor, "AUDITLINE_LOG_FORMAT=text")
	if smallDisk {
		m.disk = f.newDisk(filepath.Dir(m.dataDir()))
	}
	return m
}

func (f *fleet) natsEnv(addrs []string, credential string) []string {
	return []string{"AUDITLINE_NATS_URL=" + natsURL(addrs), "AUDITLINE_NATS_NKEY_FILE=" + f.path("access", credential+".nkey")}
}

func natsURL(addrs []string) string { return "nats://" + strings.Join(addrs, ",nats://") }

func (f *fleet) addStages() {
	for i := range collectorCount {
		m := f.newStage("collector", i, "hosts/"+hostName(i), i > 0)
		m.env = append(m.env, "AUDITLINE_HOST="+hostName(i), "AUDITLINE_SOCKET="+m.socket(), "AUDITLINE_SPOOL_DIR="+m.dataDir())
		f.collectors = append(f.collectors, m)
	}
	for i := range standingCount + 1 {
		// Files are small and retention is short, so that files end and CHAINED is trimmed among the faults.
		m := f.newStage("chainer", i, "chainer", i == 0)
		m.env = append(m.env, "AUDITLINE_ARCHIVE_DIR="+m.dataDir(), "AUDITLINE_SIGNING_KEY_FILE="+f.path("keys", "signing.key"),
			"AUDITLINE_CREATE_STREAMS=false", "AUDITLINE_SEGMENT_SIZE=4MiB", "AUDITLINE_RETENTION=20s")
		f.chainers = append(f.chainers, m)

		m = f.newStage("exporter", i, "exporter", i == 0)
		m.env = append(m.env, "AUDITLINE_CLICKHOUSE_DSN="+f.dsn(f.tableLink.to(f.inserts.entrance(m))),
			"AUDITLINE_RECORDS_DIR="+m.dataDir(), "AUDITLINE_RECORDS_SIZE=8MiB", fmt.Sprint("AUDITLINE_RECORDS_GZIP=", i != 1))
		f.exporters = append(f.exporters, m)

		m = f.newStage("syncer", i, "syncer", false)
		addr := procs.FreeAddr(f.t)
		m.peers = newLink(f.t)
		m.env = append(m.env, "AUDITLINE_HTTP_ADDR="+addr, "AUDITLINE_TOKEN="+f.password)
		f.syncers, f.syncerAddrs = append(f.syncers, m), append(f.syncerAddrs, m.peers.to(addr))
	}
}

func (f *fleet) makeStreams() {
	for _, m := range f.brokers {
		f.require(m.name+" has joined the cluster", m.caughtUp)
	}
	env := append(f.natsEnv(f.brokerAddrs, "admin"), fmt.Sprint("AUDITLINE_STREAM_REPLICAS=", brokerCount))
	f.require("the streams are made", func() error {
		if output, err := procs.Command(f.t, env, "auditline", "init").CombinedOutput(); err != nil {
			return fmt.Errorf("%w: %s", err, output)
		}
		return nil
	})
	seed, err := stage.ReadSecret(f.path("access", "reader.nkey"))
	if err == nil {
		settings := bus.Settings{NATSURL: stage.Secret(natsURL(f.brokerAddrs)), NATSSeed: seed}
		f.observer, err = bus.Connect(settings, bus.RoleOperator, slog.New(slog.DiscardHandler))
	}
	if err != nil {
		f.t.Fatal(err)
	}
	f.t.Cleanup(f.observer.Close)
	f.require("the streams can be read", func() error { _, err := f.observer.Load(f.t.Context()); return err })
}

// caughtUp asks a broker whether it has all that its peers have.
func (m *member) caughtUp() error {
	_, err := procs.Get(m.monitor, "/healthz")
	return err
}

// note adds a line to the timeline.
func (f *fleet) note(format string, args ...any) {
	fmt.Fprintln(f.timeline, time.Now().UTC().Format(clockLayout), fmt.Sprintf(format, args...))
}

func (f *fleet) fail(format string, args ...any) {
	f.note("FAILED: "+format, args...)
	f.t.Errorf(format, args...)
}

// await polls until check passes, and otherwise returns its last error.
func (f *fleet) await(what string, check func() error) error {
	ctx, cancel := context.WithTimeout(f.t.Context(), patience)
	defer cancel()
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		err := check()
		if err == nil {
			return nil
		} else if !retry.Sleep(ctx, pause) {
			return fmt.Errorf("waited %v until %s: %w", patience, what, err)
		}
	}
}

// expect is await for any goroutine, and require for the test's own.
func (f *fleet) expect(what string, check func() error) bool {
	err := f.await(what, check)
	if err != nil {
		f.fail("%v", err)
	}
	return err == nil
}

func (f *fleet) require(what string, check func() error) {
	if !f.expect(what, check) {
		f.t.FailNow()
	}
}

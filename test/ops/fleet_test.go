package ops

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/natsaccess"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/internal/testenv/procs"
	"github.com/auditline/auditline/internal/testenv/rig"
)

const (
	fleetHost  = "distinct-host-17"
	fleetToken = "a-token-that-no-log-may-show"
)

// fleet is NATS and the four stages as processes, each with its own credential.
type fleet struct {
	dir, natsAddr string
	addrs         map[string]string
	running       map[string]*procs.Process
	secrets       []string
}

func (f *fleet) path(name string) string { return filepath.Join(f.dir, name) }

func (f *fleet) as(role string) []string {
	return []string{"AUDITLINE_NATS_URL=nats://" + f.natsAddr, "AUDITLINE_NATS_NKEY_FILE=" + f.seeds()[role]}
}

func (f *fleet) seeds() map[string]string {
	seeds := map[string]string{}
	for role := range natsaccess.StageRoles {
		seeds[string(role)] = f.seed(string(role))
	}
	seeds["collector"] = f.seed("hosts/" + fleetHost)
	return seeds
}

func (f *fleet) seed(name string) string { return f.path("access/" + name + ".nkey") }

// startStages starts the stages while there is no broker.
func startStages(t *testing.T) *fleet {
	dsn := string(clickhouse.Start(t).DSN())
	f := &fleet{dir: t.TempDir(), natsAddr: procs.FreeAddr(t), addrs: map[string]string{}, running: map[string]*procs.Process{}}
	procs.Auditline(t, nil, "access", f.path("access"), "--host", fleetHost)
	procs.Auditline(t, nil, "keygen", f.dir)
	rig.Must(t, errors.Join(os.WriteFile(f.path("token"), []byte(fleetToken+"\r\n"), 0o600),
		os.WriteFile(f.path("dsn"), []byte(dsn), 0o600), os.Mkdir(f.path("journal"), 0o700)))
	f.secrets = []string{fleetToken, regexp.MustCompile(`:([^:@/]+)@`).FindStringSubmatch(dsn)[1]}
	for _, path := range []string{f.path("signing.key"), f.seed("chainer"), f.seed("exporter"), f.seed("syncer"), f.seeds()["collector"]} {
		secret, err := os.ReadFile(path)
		rig.Must(t, err)
		f.secrets = append(f.secrets, string(secret[len(secret)-30:len(secret)-2]))
	}
	syncAddr := procs.FreeAddr(t)
	for name, env := range map[string][]string{
		"collector": {"HOST=" + fleetHost, "SOCKET=" + f.path("journal.sock"), "SPOOL_DIR=" + f.path("spool"), "JOURNAL_DIRS=" + f.path("journal")},
		"chainer":   {"ARCHIVE_DIR=" + f.path("archive"), "SIGNING_KEY_FILE=" + f.path("signing.key"), "CREATE_STREAMS=false"},
		"exporter":  {"RECORDS_DIR=" + f.path("records"), "CLICKHOUSE_DSN_FILE=" + f.path("dsn")},
		// The syncer is its own peer, so that the metrics on peers exist.
		"syncer": {"HTTP_ADDR=" + syncAddr, "TOKEN_FILE=" + f.path("token"), "PEER_TOKEN_FILE=" + f.path("token"), "PEERS=http://" + syncAddr + " pull"},
	} {
		f.addrs[name] = procs.FreeAddr(t)
		all := f.as(name)
		for _, pair := range append(env, "METRICS_ADDR="+f.addrs[name], "LOG_LEVEL=debug", "TYPO="+fleetToken) {
			all = append(all, "AUDITLINE_"+pair)
		}
		f.running[name] = procs.Start(t, procs.Command(t, all, name))
	}
	return f
}

func (f *fleet) startBroker(t *testing.T) {
	config := fmt.Sprintf("listen: %q\nmax_payload: 22MB\njetstream {store_dir: %q, sync_interval: always, max_file_store: 1TB}\ninclude %q\n",
		f.natsAddr, f.path("nats"), "access/"+natsaccess.ConfigName)
	rig.Must(t, os.WriteFile(f.path("nats.conf"), []byte(config), 0o600))
	procs.Start(t, procs.Command(t, nil, "nats-server", "-c", f.path("nats.conf"))).AwaitOutput(t, "Server is ready")
	procs.Auditline(t, append(f.as("admin"), "AUDITLINE_PARTITIONS=2"), "init")
}

// awaitStatus waits until status exits as given, with a line for each pattern.
func awaitStatus(t *testing.T, env []string, exit int, patterns ...string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		got := procs.Run(t, procs.Command(t, env, "auditline", "status"))
		lacks := func(pattern string) bool { return !regexp.MustCompile("(?m)" + pattern).MatchString(got.Stdout) }
		if got.Status != exit || slices.ContainsFunc(patterns, lacks) {
			return fmt.Errorf("exit %d, want %d and %q:\n%s%s", got.Status, exit, patterns, got.Stdout, got.Stderr)
		}
		t.Log(got.Stdout)
		return nil
	})
}

func TestFleet(t *testing.T) {
	t.Parallel()
	f := startStages(t)
	health := func(name string) int {
		return procs.Run(t, procs.Command(t, []string{"AUDITLINE_METRICS_ADDR=" + f.addrs[name]}, name, "--health")).Status
	}
	for name, addr := range f.addrs {
		testenv.Eventually(t, func() error { _, err := procs.Get(addr, "/healthz"); return err })
		// A collector needs no broker to take events.
		if _, err := procs.Get(addr, "/readyz"); health(name) != 0 || err == nil && name != "collector" {
			t.Errorf("without a broker, %s is unhealthy, or ready", name)
		}
	}
	reader := f.as("reader")
	awaitStatus(t, reader, 2)
	f.startBroker(t)
	for _, addr := range f.addrs {
		procs.AwaitReady(t, addr)
	}
	tail := procs.Start(t, procs.Command(t, reader, "auditline", "tail", "--host", fleetHost))
	tail.AwaitOutput(t, "Following")
	procs.Auditline(t, nil, "send", "--dir", f.dir, "--actor", "ops", "--action", "restart", "--target", "the-target")
	tail.AwaitOutput(t, "the-target")
	tail.Stop(t)
	awaitStatus(t, reader, 0, `^chainer .*  ready$`, `^exporter .*  ready$`, `^syncer .*  ready$`,
		`^clickhouse +running .*\(2 partitions\)`, `^Last checkpoint: signed`, `^`+fleetHost+` +(active|idle) +\d+s ago`)

	checkMetrics(t, f)

	f.running["collector"].Stop(t)
	f.running["exporter"].Stop(t)
	awaitStatus(t, reader, 1, `^`+fleetHost+` +stopped`, `^records +down`, `^clickhouse +down`, `^exporter .*not running`)
	f.running["syncer"].Stop(t)
	f.running["chainer"].Stop(t)
	for name, process := range f.running {
		if health(name) != 1 {
			t.Errorf("a stopped %s is healthy", name)
		}
		checkLog(t, name, process.Output(), f.secrets)
	}
}

func checkLog(t *testing.T, name, log string, secrets []string) {
	warned := false
	for line := range strings.Lines(log) {
		var entry struct{ Time, Level, Msg, Stage, Variable string }
		if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.Stage != name || entry.Time == "" {
			t.Errorf("%s wrote a line that is not structured: %s", name, line)
		}
		if slices.ContainsFunc(secrets, func(secret string) bool { return strings.Contains(line, secret) }) {
			t.Errorf("%s logged a secret: %s", name, line)
		}
		warned = warned || entry.Level == "WARN" && entry.Variable == "AUDITLINE_TYPO"
	}
	if !warned {
		t.Errorf("%s did not warn of the unknown variable", name)
	}
}

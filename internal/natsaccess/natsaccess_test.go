package natsaccess_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/conf"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/chainer"
	"github.com/auditline/auditline/internal/collector"
	"github.com/auditline/auditline/internal/exporter"
	"github.com/auditline/auditline/internal/natsaccess"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/internal/workload"
	"github.com/auditline/auditline/pkg/events"
)

var (
	hostA = natsaccess.User{Role: natsaccess.Host, Host: "a.example.org"}
	hostB = natsaccess.User{Role: natsaccess.Host, Host: "b"}
)

// site is a real server with TLS and the issued credentials, and a pipeline on it.
type site struct {
	rig.Rig
	folder *natsaccess.Folder
	url    string
	tls    testenv.Certificates
}

func (s *site) as(t *testing.T, user natsaccess.User) bus.Settings {
	seed, err := stage.ReadSecret(s.folder.SeedPath(user))
	rig.Must(t, err)
	return bus.Settings{NATSURL: stage.Secret(s.url), NATSSeed: seed, NATSCA: s.tls.CA, NATSCert: s.tls.Cert, NATSKey: s.tls.Key}
}

func startSite(t *testing.T) *site {
	dir := t.TempDir()
	s := &site{tls: testenv.NewCertificates(t)}
	var err error
	s.folder, err = natsaccess.Open(dir)
	rig.Must(t, err)
	for _, user := range []natsaccess.User{hostA, hostB, {Role: natsaccess.Host, Host: "c"}, {Role: "admin"}, {Role: "chainer"}, {Role: "exporter"}, {Role: "syncer"}, {Role: "reader"}} {
		_, err := s.folder.Issue(user)
		rig.Must(t, err)
	}
	config := filepath.Join(dir, "nats.conf")
	rig.Must(t, errors.Join(s.folder.Save(), s.folder.Close(), os.WriteFile(config, fmt.Appendf(nil, `listen: "127.0.0.1:-1"
jetstream {store_dir: %q, sync_interval: always, max_file_store: 1TB}
tls {cert_file: %q, key_file: %q, ca_file: %q, verify: true}
include access.conf`, t.TempDir(), s.tls.Cert, s.tls.Key, s.tls.CA), 0o600)))
	options, err := server.ProcessConfigFile(config)
	rig.Must(t, err)
	options.NoSigs = true
	broker, err := server.NewServer(options)
	rig.Must(t, err)
	broker.Start()
	t.Cleanup(func() { broker.Shutdown(); broker.WaitForShutdown() })
	s.url = broker.ClientURL()

	s.Bus, err = bus.Connect(s.as(t, natsaccess.User{Role: "admin"}), bus.RoleOperator, rig.Logger(t))
	rig.Must(t, err)
	t.Cleanup(s.Bus.Close)
	settings := stage.Defaults[chainer.Settings]()
	settings.Settings, settings.ArchiveDir, settings.Partitions = s.as(t, natsaccess.User{Role: "chainer"}), t.TempDir(), 1
	testenv.Eventually(t, func() error { return s.Bus.Create(t.Context(), settings.Layout, "test", bus.Original) })
	_, err = s.Bus.Load(t.Context())
	rig.Must(t, err)
	rig.Run(t, settings, chainer.Run).AwaitReady(t)
	return s
}

// collect runs a host's collector until one event is chained.
func (s *site) collect(t *testing.T, user natsaccess.User) bus.Tip {
	settings := stage.Defaults[collector.Settings]()
	settings.Settings, settings.Host, settings.Drain = s.as(t, user), user.Host, testenv.Patience
	settings.SpoolDir, settings.Socket = t.TempDir(), filepath.Join(t.TempDir(), "sock")
	running := rig.Run(t, settings, collector.Run)
	running.AwaitReady(t)
	_, err := workload.Send(t.Context(), settings.Socket, [][]byte{[]byte("MESSAGE=hello\n")})
	rig.Must(t, err)
	running.Stop()
	tips, err := s.Bus.Heads(t.Context(), user.Host)
	if err != nil || len(tips) != 1 {
		t.Fatal(tips, err)
	}
	return tips[0]
}

// client is a plain connection, to try what our own code never would.
type client struct {
	*nats.Conn
	errors chan error
}

func (s *site) dial(t *testing.T, user natsaccess.User, role bus.Role) client {
	nkey, err := nats.NkeyOptionFromSeed(s.folder.SeedPath(user))
	rig.Must(t, err)
	c := client{errors: make(chan error, 100)}
	c.Conn, err = nats.Connect(s.url, nkey, nats.RootCAs(s.tls.CA), nats.ClientCert(s.tls.Cert, s.tls.Key),
		nats.CustomInboxPrefix("_INBOX."+string(role)), nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { c.errors <- err }))
	rig.Must(t, err)
	t.Cleanup(c.Close)
	return c
}

func (c client) denied(t *testing.T, publish, subscribe []string) {
	t.Helper()
	expect := func(subject string, err error) {
		rig.Must(t, err)
		select {
		case err := <-c.errors:
			if !errors.Is(err, nats.ErrPermissionViolation) || !strings.Contains(err.Error(), subject) {
				t.Errorf("%s: %v", subject, err)
			}
		case <-time.After(testenv.Patience):
			t.Fatalf("%s was allowed", subject)
		}
	}
	for _, subject := range publish {
		expect(subject, c.Publish(subject, []byte("{}")))
	}
	for _, subject := range subscribe {
		_, err := c.SubscribeSync(subject)
		expect(subject, err)
	}
}

var changingStreams = []string{"$JS.API.STREAM.UPDATE.CHAINED", "$JS.API.STREAM.DELETE.CHAINED", "$JS.API.STREAM.PURGE.RAW", "$JS.API.STREAM.MSG.DELETE.CHAINED"}

func TestAHostCanOnlyWriteItsOwnLogs(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	s.collect(t, hostA)
	b := s.collect(t, hostB)
	a := s.dial(t, hostA, bus.HostRole(hostA.Host))
	chainedB := fmt.Sprint("audit.chained.0.b.", b.Log.ID)
	a.denied(t, append([]string{
		"audit.raw.0.collected.b", "audit.raw.0.pushed.a=2Eexample=2Eorg", chainedB, "audit.ask.0.b", "_INBOX.host.b.x.y",
		"$JS.API.STREAM.PURGE.CHAINED", "$JS.API.STREAM.MSG.GET.CHAINED", "$JS.API.CONSUMER.CREATE.CHAINED", "$KV.AUDIT_STATE.group.archive",
	}, changingStreams...), []string{"audit.chained.>", "audit.raw.>", "audit.ask.>", "_INBOX.host.b.>", "_INBOX.>"})

	// B's next event, as B would send it, goes under A's subject.
	batch, err := events.NewBatch(b.Log, []events.Event{{Host: b.Log.Host, LogID: b.Log.ID, Seq: 2}})
	rig.Must(t, err)
	span, err := chain.Expand(b.Link, batch)
	rig.Must(t, err)
	const ownSubject = "audit.raw.0.collected.a=2Eexample=2Eorg"
	forged := bus.Submission{Kind: chain.Collected, Batch: batch, Before: b.Link, After: span.Records[0].After()}.Encode()
	// The server does not check reply subjects, so each try also aims the answer at B's data.
	replies := []string{chainedB, "audit.raw.0.collected.b", "$KV.AUDIT_STATE.hold"}
	for _, reply := range replies {
		rig.Must(t, errors.Join(a.PublishRequest(ownSubject, reply, forged), a.PublishRequest("audit.hello", reply, nil)))
	}
	testenv.Eventually(t, func() error {
		if usage, err := s.Bus.Usage(t.Context(), bus.DeadStream); usage.Messages < uint64(len(replies)) {
			return errors.Join(err, errors.New("the forgeries are not set aside"))
		}
		return nil
	})
	// A partition that nobody consumes would keep its messages for good.
	rig.Must(t, errors.Join(a.Publish("audit.raw.999.collected.a=2Eexample=2Eorg", forged), a.Flush()))
	s.collect(t, natsaccess.User{Role: natsaccess.Host, Host: "c"})
	testenv.Eventually(t, func() error {
		if usage, err := s.Bus.Usage(t.Context(), bus.RawStream); err != nil || usage.Messages > 0 {
			return errors.Join(err, errors.New("RAW is not empty"))
		}
		return nil
	})
	s.AwaitArchived(t)
	for letter, err := range s.Bus.DeadLetters(t.Context()) {
		if rig.Must(t, err); letter.Subject != ownSubject || !strings.Contains(letter.Reason, "does not belong on this subject") {
			t.Errorf("%s: %s", letter.Subject, letter.Reason)
		}
	}
	if _, err := s.Bus.GetState(t.Context(), bus.HoldKey); !errors.Is(err, bus.ErrNotFound) || s.Head(t, b.Log).Position != b.Position {
		t.Errorf("an answer was written into the pipeline's account: %v", err)
	}
}

func TestStagesWorkWithTheirOwnRightsAndNoMore(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	settings := stage.Defaults[exporter.Settings]()
	settings.Settings, settings.RecordsDir = s.as(t, natsaccess.User{Role: "exporter"}), t.TempDir()
	rig.Run(t, settings, exporter.Run)
	syncer, err := bus.Dial(t.Context(), s.as(t, natsaccess.User{Role: "syncer"}), bus.RoleSyncer)
	rig.Must(t, err)
	defer syncer.Close()
	(&rig.Rig{Bus: syncer}).Push(t, events.Log{Host: "gw", ID: 1}, 1)
	s.AwaitTaken(t, bus.SinkRecords)

	chained, collected := "audit.chained.0.b.1", "audit.raw.0.collected.b"
	for role, denied := range map[natsaccess.Role][]string{
		"chainer":  {collected, "$KV.AUDIT_STATE.group.records"},
		"exporter": {collected, chained, "$JS.API.STREAM.PURGE.CHAINED", "$KV.AUDIT_STATE.group.archive"},
		"syncer":   {collected, chained, "$JS.API.STREAM.PURGE.CHAINED", "$KV.AUDIT_STATE.group.archive"},
		"reader":   {collected, chained, "$JS.API.STREAM.PURGE.CHAINED", "audit.raw.0.pushed.b"},
	} {
		s.dial(t, natsaccess.User{Role: role}, bus.Role(role)).denied(t, append(denied, changingStreams...), []string{"_INBOX.host.b.>"})
	}

	withoutCertificate := s.as(t, natsaccess.User{Role: "admin"})
	withoutCertificate.NATSCert, withoutCertificate.NATSKey = "", ""
	if _, err := bus.DialBare(withoutCertificate, bus.RoleOperator); err == nil {
		t.Error("connected without a client certificate")
	}
}

func TestGoldenUsersOpen(t *testing.T) {
	dir := t.TempDir()
	rig.Must(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	folder, err := natsaccess.Open(dir)
	rig.Must(t, err)
	defer folder.Close()
	if made, err := folder.Issue(natsaccess.User{Role: natsaccess.Host, Host: "web-1"}); made || err != nil {
		t.Error("web-1 was issued a second credential", err)
	}
}

func FuzzUsers(f *testing.F) {
	golden, err := os.ReadFile("testdata/v1/users.json")
	rig.Must(f, err)
	f.Add(golden)
	f.Fuzz(func(t *testing.T, data []byte) {
		dir := t.TempDir()
		rig.Must(t, os.WriteFile(filepath.Join(dir, "users.json"), data, 0o600))
		if folder, err := natsaccess.Open(dir); err == nil {
			rig.Must(t, errors.Join(folder.Save(), folder.Close()))
			_, err := conf.ParseFile(filepath.Join(dir, natsaccess.ConfigName))
			rig.Must(t, err)
		}
	})
}

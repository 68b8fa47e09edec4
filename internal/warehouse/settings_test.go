package warehouse

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
)

func TestBadSettingsNameTheVariableAndNotThePassword(t *testing.T) {
	for _, settings := range []Settings{
		{}, {DSN: "hunter2"}, {DSN: "mysql://u:hunter2@127.0.0.1"}, {DSN: "http://u:hunter2/x@127.0.0.1"}, {DSN: "http://u:1/hunter2@127.0.0.1"},
		{DSN: "http://u:1?hunter2@127.0.0.1"}, {DSN: "http://u:hunter2%zz@127.0.0.1"}, {DSN: "http://u:hunter2@127.0.0.1", CAFile: "ca.pem"},
		{DSN: "https://u:hunter2@127.0.0.1", CAFile: "settings_test.go"}, {DSN: "https://u:hunter2@127.0.0.1", CertFile: "absent.pem"},
	} {
		_, err := settings.options()
		if err == nil || strings.Contains(err.Error(), "hunter2") || !strings.Contains(err.Error(), "AUDITLINE_CLICKHOUSE_") {
			t.Errorf("%s: %v", string(settings.DSN), err)
		}
	}
	if _, err := Open(t.Context(), Settings{}); !errors.Is(err, ErrSettings) {
		t.Errorf("error %v, want ErrSettings", err)
	}
}

func FuzzSettingsText(f *testing.F) {
	f.Add("clickhouse://u:p@a:9000,b:9000/audit?secure=true")
	f.Add("400d")
	f.Fuzz(func(t *testing.T, text string) {
		if options, err := parseDSN(text); err == nil && len(options.Addr) == 0 {
			t.Error("a DSN without an address")
		}
		var r Retention
		if r.UnmarshalText([]byte(text)) == nil && (r < Forever || time.Duration(r) > maxRetentionDays*day) {
			t.Errorf("retention %v", r)
		}
	})
}

func TestRetentionText(t *testing.T) {
	const bad = Retention(-2)
	for text, want := range map[string]Retention{
		"": 0, "Forever": Forever, "0": Forever, "400d": Retention(400 * day), "36h": Retention(36 * time.Hour),
		"30": bad, "-1h": bad, "1ms": bad, "65535d": bad, "1y": bad,
	} {
		got := bad
		if err := got.UnmarshalText([]byte(text)); got != want || (err != nil) != (want == bad) {
			t.Errorf("%q gives %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestTLSWithClientCertificate(t *testing.T) {
	target, err := url.Parse(string(clickhouse.Start(t).DSN()))
	must(t, err)
	front := httptest.NewUnstartedServer(httputil.NewSingleHostReverseProxy(target))
	front.TLS, front.Config.ErrorLog = &tls.Config{ClientAuth: tls.RequireAnyClientCert}, log.New(io.Discard, "", 0)
	front.StartTLS()
	defer front.Close()
	key, err := x509.MarshalPKCS8PrivateKey(front.TLS.Certificates[0].PrivateKey)
	must(t, err)
	save := func(kind string, der []byte) string {
		path := filepath.Join(t.TempDir(), "file.pem")
		text := "\ufeff" + strings.ReplaceAll(string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})), "\n", "\r\n")
		must(t, os.WriteFile(path, []byte(text), 0o600))
		return path
	}
	password, _ := target.User.Password()
	certificate := save("CERTIFICATE", front.Certificate().Raw)
	good := Settings{DSN: stage.Secret(front.URL), Password: stage.Secret(password), CAFile: certificate, CertFile: certificate, KeyFile: save("PRIVATE KEY", key)}
	must(t, open(t, good).Migrate(t.Context()))

	untrusted, anonymous, wrong := good, good, good
	untrusted.CAFile, anonymous.CertFile, anonymous.KeyFile, wrong.Password = "", "", "", "hunter2"
	for _, settings := range []Settings{untrusted, anonymous, wrong} {
		if _, err := Open(t.Context(), settings); err == nil || strings.Contains(err.Error(), string(settings.Password)) {
			t.Errorf("%+v: %v", settings, err)
		}
	}
}

// Debian's server is too old for the schema, but speaks the native protocol.
func TestNativeProtocol(t *testing.T) {
	program, dir := testenv.NeedProgram(t, "clickhouse-server"), t.TempDir()
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	must(t, err)
	address := listener.Addr().String()
	must(t, listener.Close())
	config := filepath.Join(dir, "config.xml")
	must(t, os.WriteFile(config, fmt.Appendf(nil, `<yandex><path>%s/</path><listen_host>127.0.0.1</listen_host><tcp_port>%s</tcp_port>
		<logger><level>error</level><console>1</console></logger><mark_cache_size>1000000</mark_cache_size><profiles><default/></profiles><quotas><default/></quotas>
		<users><default><password>secret</password><networks><ip>127.0.0.1</ip></networks><profile>default</profile><quota>default</quota></default></users></yandex>`,
		dir, strings.TrimPrefix(address, "127.0.0.1:")), 0o600))
	server := exec.CommandContext(t.Context(), program, "--config-file="+config)
	server.Dir, server.Env = dir, append(os.Environ(), "CLICKHOUSE_WATCHDOG_ENABLE=0")
	must(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })

	settings := Settings{DSN: stage.Secret("clickhouse://default@" + address), Password: "secret"}
	var db *DB
	testenv.Eventually(t, func() error {
		db, err = Open(t.Context(), settings)
		return err
	})
	defer db.Close()
	settings.Password = "hunter2"
	if _, err := Open(t.Context(), settings); err == nil || strings.Contains(err.Error(), "hunter2") || !strings.Contains(err.Error(), "password") {
		t.Errorf("with a wrong password: %v", err)
	}
	var out strings.Builder
	must(t, db.Export(t.Context(), &out, FormatTyped, "CREATE TABLE t (n UInt8) ENGINE = Memory"))
	must(t, db.Export(t.Context(), &out, FormatTyped, "INSERT INTO t SELECT 7"))
	must(t, db.Export(t.Context(), &out, FormatTyped, "SELECT n FROM t"))
	if out.String() != "n\nUInt8\n7\n" {
		t.Errorf("output %q", &out)
	}
	if err := db.Export(t.Context(), &out, FormatTyped, "SELECT * FROM absent"); !hasCode(err, codeUnknownTable) {
		t.Errorf("with an unknown table: %v", err)
	}
	version, err := db.conn.ServerVersion()
	must(t, err)
	if err := db.Migrate(t.Context()); errors.Is(err, ErrSettings) != (version.Version.Major < oldestServer) {
		t.Errorf("migration on %v: %v", version.Version, err)
	}
}

package deploy

import (
	"crypto/tls"
	"crypto/x509"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/sqltext"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/internal/testenv/procs"
)

func makeSecrets() string { return filepath.Join(testenv.Root(), "deploy", "make-secrets") }

func TestMakeSecretsAgainAddsOnlyTheNewName(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "my secrets")
	output(t, script(t, makeSecrets(), dir, "first.example.com"))
	entries, err := os.ReadDir(dir)
	must(t, err)
	before := map[string]string{}
	for _, entry := range entries {
		before[entry.Name()] = read(t, dir, entry.Name())
	}
	output(t, script(t, makeSecrets(), dir, "192.0.2.7", "2001:db8::7"))
	for name, text := range before {
		if changed := read(t, dir, name) != text; changed != strings.HasPrefix(name, "nats.") {
			t.Errorf("%s changed: %v", name, changed)
		}
	}
	pair, err := tls.LoadX509KeyPair(filepath.Join(dir, "nats.crt"), filepath.Join(dir, "nats.key"))
	must(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(before["ca.crt"]))
	for _, name := range []string{"first.example.com", "192.0.2.7", "2001:db8::7", "localhost"} {
		if _, err := pair.Leaf.Verify(x509.VerifyOptions{Roots: roots, DNSName: name}); err != nil {
			t.Error(err)
		}
	}
	if info, err := os.Stat(dir); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("others can enter the folder: %v", err)
	}
	if got := procs.Run(t, script(t, makeSecrets(), dir, "tls://nats:4222")); got.Status != 2 || !strings.Contains(got.Stderr, "neither a DNS name") {
		t.Errorf("a URL for a name: %+v", got)
	}
}

func TestClickHouseParsesTheUsersAndHasTheirRoles(t *testing.T) {
	dir := t.TempDir()
	output(t, script(t, makeSecrets(), dir))
	dsn, roles := clickhouse.Start(t).DSN(), read(t, testenv.Root(), "deploy/clickhouse/roles.sql")
	for _, statement := range strings.Split(strings.TrimSuffix(read(t, dir, "clickhouse-users.sql"), ";\n"), ";\n") {
		clickhouse.Query(t, dsn, "SELECT formatQuery("+sqltext.Quote(statement)+")")
		if _, role, _ := strings.Cut(statement, "DEFAULT ROLE "); !strings.Contains(roles, "CREATE ROLE IF NOT EXISTS "+role+";") {
			t.Errorf("roles.sql has no role %q", role)
		}
	}
}

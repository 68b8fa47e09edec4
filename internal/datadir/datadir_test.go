package datadir

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/durable"
)

func TestPublicNames(t *testing.T) {
	d := Dir("d/")
	got := strings.Join([]string{d.Socket(), d.Archive(), d.Records(), d.Spool(), d.NATS(), d.ClickHouse(), d.Token(), d.VerifyKey(), d.SigningKey()}, " ")
	if want := "d/journal.sock d/archive d/records d/spool d/nats d/clickhouse d/token d/verify.key d/signing.key"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestEndpointsLastOnlyWhileUpRuns(t *testing.T) {
	d := Dir(t.TempDir())
	stopped := func(when string) {
		t.Helper()
		if _, err := d.Endpoints(); !errors.Is(err, ErrStopped) || !strings.Contains(err.Error(), "up --dir "+string(d)) {
			t.Errorf("%s: %v", when, err)
		}
	}
	stopped("before the first start")
	lock, err := durable.Lock(string(d))
	want := Endpoints{NATSURL: "nats://127.0.0.1:1", NATSUser: "u", NATSPassword: "p", ClickHouseDSN: "dsn"}
	if err := errors.Join(err, d.Announce(want)); err != nil {
		t.Fatal(err)
	}
	if got, err := d.Endpoints(); err != nil || got != want {
		t.Errorf("got %+v, %v", got, err)
	}
	if info, err := os.Stat(d.endpoints()); err != nil || info.Mode() != 0o600 {
		t.Errorf("the secrets are not private: %v, %v", info, err)
	}
	if err := os.WriteFile(d.endpoints(), []byte("{"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := d.Endpoints(); err == nil || !strings.Contains(err.Error(), d.endpoints()) {
		t.Errorf("a damaged file: %v", err)
	}
	if err := lock.Close(); err != nil {
		t.Fatal(err)
	}
	stopped("after a kill")
	if err := errors.Join(d.Withdraw(), d.Withdraw()); err != nil {
		t.Error(err)
	}
	stopped("after a stop")
}

// Package datadir names the files in the folder of `auditline up`.
package datadir

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/auditline/auditline/internal/durable"
)

// Default is the folder that commands use when none is given.
const Default = "data"

// Dir is the folder of one `auditline up`.
type Dir string

func (d Dir) join(name string) string { return filepath.Join(string(d), name) }

// Socket takes journald datagrams.
func (d Dir) Socket() string { return d.join("journal.sock") }

// Archive holds AUDTRAIL segments.
func (d Dir) Archive() string { return d.join("archive") }

// Records holds RECORDSTREAM files.
func (d Dir) Records() string { return d.join("records") }

// Spool is the collector's.
func (d Dir) Spool() string { return d.join("spool") }

// NATS is the embedded broker's store.
func (d Dir) NATS() string { return d.join("nats") }

// ClickHouse is the embedded database's store.
func (d Dir) ClickHouse() string { return d.join("clickhouse") }

// Token holds the syncer's bearer token.
func (d Dir) Token() string { return d.join("token") }

// SigningKey holds the private key for checkpoints.
func (d Dir) SigningKey() string { return d.join("signing.key") }

// VerifyKey holds the public key for checkpoints.
func (d Dir) VerifyKey() string { return d.join("verify.key") }

func (d Dir) endpoints() string { return d.join("endpoints.json") }

// Endpoints tells other commands how to reach a running `up`. It holds secrets.
type Endpoints struct {
	NATSURL      string `json:"nats_url"`
	NATSUser     string `json:"nats_user"`
	NATSPassword string `json:"nats_password"`
	// ClickHouseDSN is empty when `up` runs without a database.
	ClickHouseDSN string `json:"clickhouse_dsn,omitempty"`
}

// ErrStopped means that no `up` is running on a folder.
var ErrStopped = errors.New("auditline up is not running")

// Announce publishes the endpoints. The caller holds the folder's lock.
func (d Dir) Announce(endpoints Endpoints) error {
	data, err := json.Marshal(endpoints)
	if err != nil {
		return err
	}
	return durable.WriteFile(d.endpoints(), data, 0o600)
}

// Withdraw removes what Announce wrote.
func (d Dir) Withdraw() error {
	if err := os.Remove(d.endpoints()); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Endpoints returns the running `up`'s endpoints, or an error that wraps ErrStopped.
func (d Dir) Endpoints() (Endpoints, error) {
	stopped := fmt.Errorf("%w on %s: start it with `auditline up --dir %[2]s`, or pass another --dir", ErrStopped, d)
	data, err := os.ReadFile(d.endpoints())
	if errors.Is(err, fs.ErrNotExist) {
		return Endpoints{}, stopped
	} else if err != nil {
		return Endpoints{}, err
	}
	// A killed `up` leaves its file behind, but not its lock.
	if lock, err := durable.Lock(string(d)); err == nil {
		return Endpoints{}, errors.Join(stopped, lock.Close())
	}
	var endpoints Endpoints
	if err := json.Unmarshal(data, &endpoints); err != nil {
		return Endpoints{}, fmt.Errorf("read %s: %w", d.endpoints(), err)
	}
	return endpoints, nil
}

// Package natsaccess issues NATS credentials with the least rights that each
// stage needs, and writes the part of a server's configuration that grants them.
//
// Hosts have an account of their own, which imports a few subjects. A subject
// permission does not cover a request's reply subject, so within one account a
// host could have the server's answers written into any stream.
package natsaccess

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"unicode/utf8"

	"github.com/nats-io/nkeys"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// ConfigName is the file for a NATS server's configuration to include.
	ConfigName = "access.conf"

	usersName    = "users.json"
	usersVersion = 1
	seedSuffix   = ".nkey"
)

// Role names a set of rights.
type Role string

// The roles of hosts. The others are in StageRoles.
const (
	Host    Role = "host"
	AnyHost Role = "any-host"
)

// StageRoles maps each role in the pipeline's own account to its rights.
var StageRoles = map[Role]func() bus.Permissions{
	"admin": bus.AdminPermissions, "reader": bus.ReaderPermissions,
	"chainer": bus.ChainerPermissions, "exporter": bus.ExporterPermissions, "syncer": bus.SyncerPermissions,
}

// User is one credential's public part.
type User struct {
	Role Role `json:"role"`
	// Host is set for the role Host only.
	Host string `json:"host,omitempty"`
	NKey string `json:"nkey"`
}

func (u User) same(other User) bool { return u.Role == other.Role && u.Host == other.Host }

type usersFile struct {
	Version int    `json:"version"`
	Users   []User `json:"users"`
}

// Folder holds the list of users, the configuration made from it, and new seeds
// until they are moved to where they are used.
type Folder struct {
	dir   string
	lock  *os.File
	users []User
}

// Open makes or reads a folder, and holds it until Close.
func Open(dir string) (*Folder, error) {
	lock, err := durable.Lock(dir)
	if err != nil {
		return nil, err
	}
	f := &Folder{dir: dir, lock: lock}
	path := filepath.Join(dir, usersName)
	data, err := os.ReadFile(path)
	if err == nil {
		f.users, err = parseUsers(data)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, errors.Join(fmt.Errorf("read %s: %w", path, err), lock.Close())
	}
	return f, nil
}

func parseUsers(data []byte) ([]User, error) {
	var file usersFile
	if err := json.Unmarshal(data, &file); err != nil {
		return nil, err
	}
	if file.Version != usersVersion {
		return nil, fmt.Errorf("version %d is not known to this release; upgrade auditline", file.Version)
	}
	for i, user := range file.Users {
		if err := user.validate(); err != nil {
			return nil, fmt.Errorf("user %d: %w", i+1, err)
		} else if !nkeys.IsValidPublicUserKey(user.NKey) {
			return nil, fmt.Errorf("user %d: not a user's public nkey", i+1)
		}
	}
	return file.Users, nil
}

func (u User) validate() error {
	switch {
	case u.Role == Host && !utf8.ValidString(u.Host):
		return errors.New("the host's name is not UTF-8: give its collector another AUDITLINE_HOST")
	case u.Role == Host:
		return events.Log{Host: u.Host, ID: 1}.Validate()
	case u.Role != AnyHost && StageRoles[u.Role] == nil:
		return fmt.Errorf("unknown role %q", u.Role)
	}
	return nil
}

// SeedPath returns where a user's seed is written.
func (f *Folder) SeedPath(user User) string {
	if user.Role == Host {
		return filepath.Join(f.dir, "hosts", escape.Path(user.Host)+seedSuffix)
	}
	return filepath.Join(f.dir, string(user.Role)+seedSuffix)
}

// Issue makes a credential for the user's role and host, unless there is one.
func (f *Folder) Issue(user User) (made bool, err error) {
	if err := user.validate(); err != nil || slices.ContainsFunc(f.users, user.same) {
		return false, err
	}
	pair, err := nkeys.CreateUser()
	if err != nil {
		return false, err
	}
	seed, errSeed := pair.Seed()
	user.NKey, err = pair.PublicKey()
	path := f.SeedPath(user)
	if err = errors.Join(err, errSeed, durable.MkdirAll(filepath.Dir(path), 0o700)); err == nil {
		err = durable.WriteFile(path, append(seed, '\n'), 0o600)
	}
	if err != nil {
		return false, err
	}
	f.users = append(f.users, user)
	return true, nil
}

// Revoke removes a credential.
func (f *Folder) Revoke(user User) error {
	if !slices.ContainsFunc(f.users, user.same) {
		return fmt.Errorf("%s has no credential for %s %q", f.dir, user.Role, user.Host)
	}
	f.users = slices.DeleteFunc(f.users, user.same)
	if err := os.Remove(f.SeedPath(user)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Save writes the list of users and the configuration. Neither holds a secret.
func (f *Folder) Save() error {
	data, err := json.MarshalIndent(usersFile{usersVersion, f.users}, "", "  ")
	if err != nil {
		return err
	}
	return errors.Join(durable.WriteFile(filepath.Join(f.dir, usersName), append(data, '\n'), 0o644),
		durable.WriteFile(filepath.Join(f.dir, ConfigName), config(f.users), 0o644))
}

// Close lets go of the folder.
func (f *Folder) Close() error { return f.lock.Close() }

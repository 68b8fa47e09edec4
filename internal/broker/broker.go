// Package broker runs a NATS server inside the process, for `up` and for tests.
package broker

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/stage"
)

const (
	user = "auditline"
	// Start-up includes checking the store after a crash.
	startTimeout = 5 * time.Minute
)

// Server listens on loopback, behind a generated password.
type Server struct {
	dir      string
	log      *slog.Logger
	password string
	port     int
	nats     *server.Server
}

// Start runs a server whose store is dir.
func Start(dir string, log *slog.Logger) (*Server, error) {
	s := &Server{dir: dir, log: log, password: rand.Text(), port: server.RANDOM_PORT}
	return s, s.Resume()
}

// Resume starts a stopped server again, with the same address and password.
func (s *Server) Resume() error {
	nats, err := server.NewServer(&server.Options{
		ServerName: "auditline", Host: "127.0.0.1", Port: s.port, NoSigs: true,
		Username: user, Password: s.password, MaxPayload: bus.MaxPayload,
		JetStream: true, StoreDir: s.dir, SyncAlways: true, DisableJetStreamBanner: true,
		// The streams have limits of their own. By default the server would
		// refuse them unless the disk had room for all of them at once.
		JetStreamMaxStore: math.MaxInt64 / 2, JetStreamMaxMemory: 64 << 20,
	})
	if err != nil {
		return fmt.Errorf("start NATS: %w", err)
	}
	logger := newLogger(s.log)
	nats.SetLogger(logger, false, false)
	nats.Start()
	select {
	case reason := <-logger.fatal:
		err = errors.New(reason)
	default:
		if !nats.ReadyForConnections(startTimeout) {
			err = errors.New("not ready in time")
		}
	}
	if err != nil {
		nats.Shutdown()
		return fmt.Errorf("start NATS on %s: %w", s.dir, err)
	}
	s.nats, s.port = nats, nats.Addr().(*net.TCPAddr).Port
	return nil
}

// Settings say how to reach the server.
func (s *Server) Settings() bus.Settings {
	return bus.Settings{
		NATSURL:  stage.Secret(fmt.Sprintf("nats://127.0.0.1:%d", s.port)),
		NATSUser: user, NATSPassword: stage.Secret(s.password),
	}
}

// Stop shuts the server down and waits for it.
func (s *Server) Stop() {
	s.nats.Shutdown()
	s.nats.WaitForShutdown()
}

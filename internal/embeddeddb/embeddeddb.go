// Package embeddeddb starts auditline-db and keeps it running.
package embeddeddb

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/auditline/auditline/internal/stage"
)

// ErrUnavailable means that auditline-db or its library is not installed. The
// error that wraps it says how to get them.
var ErrUnavailable = errors.New("no embedded ClickHouse")

const (
	firstPause = 50 * time.Millisecond
	// maxPause is the longest wait between restarts. A run that long resets the wait.
	maxPause = 5 * time.Second
)

// Server is a running auditline-db.
type Server struct {
	program, dir, address, password string
	options                         []string
	log                             *slog.Logger
	socket                          *os.File

	pid     atomic.Int64
	stop    context.CancelFunc
	stopped chan struct{}
	err     error
}

// Start runs auditline-db, from beside the running program or else from PATH,
// on dir. It waits while another process has the folder, and returns once
// queries are answered. ctx bounds only the start: the server runs until Stop,
// or until this process dies, and ignores the terminal's interrupt so that its
// clients can drain.
func Start(ctx context.Context, dir string, log *slog.Logger) (*Server, error) {
	program, err := findProgram()
	if err != nil {
		return nil, err
	}
	return StartProgram(ctx, program, dir, log)
}

func findProgram() (string, error) {
	if self, err := os.Executable(); err == nil {
		if path, err := exec.LookPath(filepath.Join(filepath.Dir(self), Program)); err == nil {
			return path, nil
		}
	}
	if path, err := exec.LookPath(Program); err == nil {
		return path, nil
	}
	return "", fmt.Errorf("%w: %s is neither beside this program nor on PATH: build it with `make build` or `go install ./cmd/%[2]s`, "+
		"or set AUDITLINE_CLICKHOUSE_DSN to use a server", ErrUnavailable, Program)
}

// StartProgram is Start with the path of auditline-db, and further options for it.
func StartProgram(ctx context.Context, program, dir string, log *slog.Logger, options ...string) (*Server, error) {
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	s := &Server{
		program: program, dir: dir, options: options, log: log,
		address: listener.Addr().String(), password: rand.Text(), stopped: make(chan struct{}),
	}
	// Holding the socket keeps the address ours, and clients waiting, through a restart.
	if s.socket, err = listener.File(); err != nil {
		return nil, err
	}
	running, err := s.launch(ctx)
	if err != nil {
		return nil, errors.Join(err, s.socket.Close())
	}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	go func() {
		s.err = errors.Join(s.supervise(ctx, running), s.socket.Close())
		close(s.stopped)
	}()
	return s, nil
}

// DSN returns the address and password, which stay the same across restarts.
func (s *Server) DSN() stage.Secret {
	return stage.Secret("http://default:" + s.password + "@" + s.address)
}

// PID returns the id of the latest process.
func (s *Server) PID() int { return int(s.pid.Load()) }

// Stop ends the server and waits for it. It may be called more than once.
func (s *Server) Stop() error {
	s.stop()
	<-s.stopped
	return s.err
}

func (s *Server) supervise(ctx context.Context, running *process) error {
	for pause := firstPause; ; {
		started := time.Now()
		select {
		case <-ctx.Done():
			return running.stop()
		case <-running.exited:
		}
		if time.Since(started) > maxPause {
			pause = firstPause
		}
		for err := running.failure(); err != nil; pause = min(2*pause, maxPause) {
			s.log.Warn("embedded ClickHouse is down; starting it again", "error", err)
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(pause):
			}
			if running, err = s.launch(ctx); err != nil && ctx.Err() != nil {
				return nil
			}
		}
	}
}

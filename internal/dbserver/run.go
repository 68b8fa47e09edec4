package dbserver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/chdb"
)

const (
	// stopGrace is how long running requests may finish, and then how long they may take to abort.
	stopGrace     = 3 * time.Second
	headerTimeout = time.Minute
)

// Config says what to serve, and where.
type Config struct {
	// Library is the path of libchdb.so.
	Library string
	// Dir is the engine's folder, an absolute path that the caller has locked.
	Dir      string
	Password string
	Listener net.Listener
	// EngineOptions are passed to chdb.Open.
	EngineOptions []string
	// Ready is called once queries are answered.
	Ready func()
}

// Run serves until ctx ends, and then closes the engine.
func Run(ctx context.Context, config Config) error {
	scratch := filepath.Join(config.Dir, "results")
	if err := errors.Join(os.RemoveAll(scratch), os.Mkdir(scratch, 0o700)); err != nil {
		return err
	}
	engine, err := chdb.Open(config.Library, config.Dir, config.EngineOptions...)
	if err != nil {
		return err
	}
	handler := &Handler{Engine: engine, Password: config.Password, Scratch: scratch}
	var inUse sync.RWMutex
	server := &http.Server{
		ReadHeaderTimeout: headerTimeout,
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			inUse.RLock()
			defer inUse.RUnlock()
			handler.ServeHTTP(w, r)
		}),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(config.Listener) }()
	config.Ready()
	select {
	case err = <-failed:
	case <-ctx.Done():
	}

	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopGrace)
	defer cancel()
	if server.Shutdown(grace) != nil {
		_ = server.Close()
	}
	idle := make(chan struct{})
	go func() {
		inUse.Lock()
		close(idle)
	}()
	select {
	case <-idle:
		engine.Close()
		return err
	case <-time.After(stopGrace):
		// Exiting now is a crash, which the engine's store survives.
		return errors.Join(err, fmt.Errorf("a statement was still running %v after the stop", 2*stopGrace))
	}
}

// Package syncer serves a deployment's logs to peers, over Apache ACE's audit
// log protocol and a lossless form of its own, and syncs with peers on an interval.
package syncer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/report"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer/site"
)

const (
	// drainTime is how long requests may go on after a stop. Peers resume what is cut.
	drainTime     = 3 * time.Second
	headerTimeout = 30 * time.Second
	readyInterval = time.Second
)

// Run serves until ctx ends, and then returns nil.
func Run(ctx context.Context, settings Settings, env stage.Env) error {
	settings = settings.withDefaults()
	if settings.Listener != nil {
		defer settings.Listener.Close()
	}
	if err := settings.Validate(); err != nil {
		return err
	}
	credentials, errCredentials := settings.credentials()
	secure, errTLS := settings.tls()
	links, errLinks := settings.dialLinks()
	if err := errors.Join(errCredentials, errTLS, errLinks); err != nil {
		return err
	}
	listener, err := listen(settings, secure, env.Log)
	if err != nil {
		return err
	}
	defer listener.Close()
	b, err := bus.Connect(settings.Settings, bus.RoleSyncer, env.Log)
	if err != nil {
		return err
	}
	defer b.Close()
	defer report.Start(ctx, b, bus.RoleSyncer, &env, report.Report{})()

	local := site.New(b, settings.Archives, env)
	s := newServer(settings, local, credentials, newMetrics(env.Metrics))
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return s.serve(ctx, listener) })
	group.Go(func() error {
		if _, err := b.Await(ctx, env.Log, env.Ready); err != nil {
			return nil // Await fails only when ctx has ended.
		}
		s.started.Store(true)
		env.Log.Info("serving", "address", listener.Addr().String(), "tls", secure != nil, "peers", len(links))
		for _, link := range links {
			group.Go(func() error {
				keepSynced(ctx, local, link, settings.Interval, s.metrics)
				return nil
			})
		}
		for env.Ready(nil); retry.Sleep(ctx, readyInterval); {
			env.Ready(b.Connected())
		}
		env.Ready(errors.New("stopping"))
		return nil
	})
	return group.Wait()
}

func listen(settings Settings, secure *tls.Config, log *slog.Logger) (listener net.Listener, err error) {
	if listener = settings.Listener; listener == nil {
		if settings.Addr == "" {
			return nil, errors.New("AUDITLINE_HTTP_ADDR is empty: give an address such as 127.0.0.1:8080")
		}
		if listener, err = net.Listen("tcp", settings.Addr); err != nil {
			return nil, fmt.Errorf("AUDITLINE_HTTP_ADDR: %w", err)
		}
	}
	if settings.NoAuth {
		log.Warn("AUDITLINE_NO_AUTH is set: anyone who can connect may read and write every host")
	}
	if secure != nil {
		return tls.NewListener(listener, secure), nil
	}
	if tcp, ok := listener.Addr().(*net.TCPAddr); ok && !tcp.IP.IsLoopback() {
		log.Warn("serving without TLS, so credentials and events travel in the clear; set AUDITLINE_TLS_CERT_FILE unless a proxy encrypts them")
	}
	return listener, nil
}

func (s *server) serve(ctx context.Context, listener net.Listener) error {
	requests, endRequests := retry.Linger(ctx, drainTime)
	defer endRequests()
	server := &http.Server{
		Handler: s.routes(), BaseContext: func(net.Listener) context.Context { return requests },
		ReadHeaderTimeout: min(headerTimeout, s.settings.IdleTimeout), IdleTimeout: s.settings.IdleTimeout,
		// Room beyond maxQuery lets the answer name that limit.
		MaxHeaderBytes: 2 * maxQuery,
		ErrorLog:       slog.NewLogLogger(s.site.Log.Handler(), slog.LevelInfo),
	}
	defer server.Close()
	ended := make(chan error, 1)
	go func() { ended <- server.Serve(listener) }()
	select {
	case err := <-ended:
		return fmt.Errorf("serve: %w", err)
	case <-ctx.Done():
		_ = server.Shutdown(requests) // Close ends whatever is left.
		return nil
	}
}

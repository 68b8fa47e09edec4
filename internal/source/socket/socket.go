// Package socket takes entries from a datagram socket that speaks journald's
// native protocol, and adds what the kernel knows about their senders.
package socket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/auditline/auditline/internal/source"
)

// Options say where to listen.
type Options struct {
	// Path is the socket to make, unless systemd passes one.
	Path string
	// Forward, if set, is a journald socket that gets a copy of each entry.
	Forward string
	// ForwardKeyFile keeps the secret by which SkipForwarded knows those copies,
	// and is made when missing. Without it they are known only until a restart.
	ForwardKeyFile string
	// Log and Metrics may be nil.
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// ErrNoSocket is Listen's error when there is neither a path nor a socket from systemd.
var ErrNoSocket = errors.New("no socket: give a path, or start by socket activation")

const (
	// tickInterval is the longest that a loss waits to be reported, and that
	// anything about a process or the host is remembered.
	tickInterval = time.Second
	// maxDrain bounds the last reads from a socket that stays open to senders.
	// It is twice the queue that systemd sets up.
	maxDrain = 1024
)

// Listener is a bound socket. Datagrams queue from Listen on, and Run takes them.
type Listener struct {
	endpoint  *endpoint
	forwarder *forwarder // nil without Options.Forward
	key       markKey
	log       *slog.Logger
	metrics   *metrics
	close     func() error
}

// Listen takes the socket from systemd, or else binds options.Path. It replaces
// a socket that nobody listens on, and nothing else.
func Listen(options Options) (*Listener, error) {
	l := &Listener{log: cmp.Or(options.Log, slog.New(slog.DiscardHandler))}
	var err error
	if l.key, err = loadMarkKey(options.ForwardKeyFile, options.Forward != ""); err != nil {
		return nil, fmt.Errorf("forwarding key: %w", err)
	}
	if l.endpoint, err = openEndpoint(options.Path); err != nil {
		return nil, err
	}
	l.close = sync.OnceValue(l.endpoint.close)
	if options.Forward != "" && sameFile(options.Forward, l.endpoint.path) {
		return nil, errors.Join(fmt.Errorf("cannot forward to %s: it is the collector's own socket; name journald's", options.Forward), l.Close())
	}
	l.metrics = newMetrics(options.Metrics)
	if options.Forward != "" {
		l.forwarder = newForwarder(options.Forward, l.key, l.log, l.metrics)
	}
	return l, nil
}

// Path returns the socket's path, which systemd may have chosen.
func (l *Listener) Path() string { return l.endpoint.path }

// Close releases a listener that will not Run. After Run it does nothing.
func (l *Listener) Close() error { return l.close() }

// Run hands entries to sink until ctx ends. It then refuses new datagrams, hands
// over those that are queued, closes the listener and returns nil.
//
// A datagram cannot be read twice, so the context that sink gets never ends: a
// sink that is full must itself give up, with an error, when it is time to stop.
func (l *Listener) Run(ctx context.Context, sink source.Sink) (err error) {
	defer func() { err = errors.Join(err, l.Close()) }()
	receiver, err := newReceiver(l.endpoint.file)
	if err != nil {
		return err
	}
	defer receiver.release()
	if l.forwarder != nil {
		defer l.forwarder.start()()
	}
	in := newIntake(context.WithoutCancel(ctx), sink, l)
	defer in.release()

	wake := func() { _ = l.endpoint.file.SetReadDeadline(time.Unix(1, 0)) }
	defer context.AfterFunc(ctx, wake)()
	// The deadline is the only timer, and is not set while idle. Each change of it
	// is followed by a look at ctx, so that it cannot undo a wake.
	for ticking := false; ctx.Err() == nil; {
		datagrams, err := receiver.receive(true)
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			ticking = false
			err = errors.Join(in.tick(), l.endpoint.file.SetReadDeadline(time.Time{}))
		case err == nil && !ticking:
			ticking = true
			err = errors.Join(in.take(datagrams), l.endpoint.file.SetReadDeadline(time.Now().Add(tickInterval)))
		case err == nil:
			err = in.take(datagrams)
		}
		if err != nil {
			return fmt.Errorf("socket %s: %w", l.Path(), err)
		}
	}
	if err := l.drain(receiver, in); err != nil {
		return fmt.Errorf("drain socket %s: %w", l.Path(), err)
	}
	return nil
}

func (l *Listener) drain(receiver *receiver, in *intake) error {
	if err := l.endpoint.refuseNew(); err != nil {
		return err
	}
	for taken := 0; !l.endpoint.inherited || taken < maxDrain; {
		datagrams, err := receiver.receive(false)
		if err != nil {
			return err
		}
		if len(datagrams) == 0 {
			break
		}
		if err := in.take(datagrams); err != nil {
			return err
		}
		taken += len(datagrams)
	}
	return in.tick()
}

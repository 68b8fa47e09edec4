package socket

import (
	"errors"
	"log/slog"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

const (
	// forwardEntries and forwardBytes bound what waits for journald. One entry
	// of any size may always wait.
	forwardEntries = 16384
	forwardBytes   = 4 << 20
	// forwardPatience is how long one try may block, well inside markLifetime.
	forwardPatience = time.Second
	// redialPause is the wait before trying a journald that is away again.
	redialPause = 100 * time.Millisecond
	// forwardGrace is how long a collector that stops goes on forwarding.
	forwardGrace = 2 * time.Second
)

// copied is an entry that waits for journald.
type copied struct {
	encoded []byte
	from    syscall.Ucred
}

// forwarder passes entries on to journald. Intake never waits for it: what
// journald is too slow for is counted, and missing from the journal only.
type forwarder struct {
	path    string
	log     *slog.Logger
	metrics *metrics
	queue   chan copied
	queued  atomic.Int64
	giveUp  atomic.Bool

	marker *marker
	self   syscall.Ucred
	sender *journal.NativeSender
	// failing keeps an outage to one line in the log, and unprivileged to one for good.
	failing, unprivileged bool
}

func newForwarder(path string, key markKey, log *slog.Logger, metrics *metrics) *forwarder {
	return &forwarder{
		path: path, log: log, metrics: metrics, queue: make(chan copied, forwardEntries), marker: newMarker(key),
		self: syscall.Ucred{Pid: int32(os.Getpid()), Uid: uint32(os.Getuid()), Gid: uint32(os.Getgid())},
	}
}

// offer queues a copy of the fields that a sender gave.
func (f *forwarder) offer(d *datagram, fields []events.Field) {
	// An entry that has been forwarded once would go round in circles.
	if slices.ContainsFunc(fields, func(field events.Field) bool { return field.Name == markField }) {
		return
	}
	size, queued := sizeOf(fields), f.queued.Load()
	if len(f.queue) == cap(f.queue) || queued > 0 && queued+int64(size) > forwardBytes || len(fields) >= journal.MaxNativeFields {
		f.metrics.notForwarded.Inc()
		return
	}
	// The decoder has checked the fields.
	encoded, _ := journal.AppendNative(make([]byte, 0, size+maxMarkSize), fields...)
	f.queued.Add(int64(cap(encoded)))
	f.queue <- copied{encoded: encoded, from: d.from}
}

// start forwards until stop is called, which waits a little for what is queued.
func (f *forwarder) start() (stop func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		for entry := range f.queue {
			if f.forward(entry) {
				f.metrics.forwarded.Inc()
			} else {
				f.metrics.notForwarded.Inc()
			}
			f.queued.Add(-int64(cap(entry.encoded)))
		}
		f.disconnect()
	}()
	return func() {
		close(f.queue)
		defer time.AfterFunc(forwardGrace, func() { f.giveUp.Store(true) }).Stop()
		<-done
	}
}

// forward tries for as long as journald is away or busy.
func (f *forwarder) forward(entry copied) bool {
	for !f.giveUp.Load() {
		err := f.try(entry)
		if err == nil {
			if f.failing {
				f.log.Info("forwarding to journald again", "socket", f.path)
			}
			f.failing = false
			return true
		}
		if !f.failing {
			f.log.Warn("cannot forward to journald; events are not affected", "socket", f.path, "error", err)
		}
		f.failing = true
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			f.disconnect()
			time.Sleep(redialPause)
		}
	}
	return false
}

// try sends in the sender's name if it may, else with our process id, which is
// needed once the sender has exited, else in our own name.
func (f *forwarder) try(entry copied) (err error) {
	if f.sender == nil {
		if f.sender, err = journal.DialNative(f.path); err != nil {
			return err
		}
	}
	if err := f.sender.SetDeadline(time.Now().Add(forwardPatience)); err != nil {
		return err
	}
	for _, as := range []syscall.Ucred{entry.from, {Pid: f.self.Pid, Uid: entry.from.Uid, Gid: entry.from.Gid}} {
		err := f.sender.SendEncoded(f.marker.mark(entry, as.Uid), &as)
		if !errors.Is(err, syscall.ESRCH) && !errors.Is(err, syscall.EPERM) && !errors.Is(err, syscall.EINVAL) {
			return err
		}
	}
	if !f.unprivileged {
		f.unprivileged = true
		f.log.Warn("journald will show forwarded entries as the collector's own: keeping their senders takes CAP_SYS_ADMIN, CAP_SETUID and CAP_SETGID")
	}
	return f.sender.SendEncoded(f.marker.mark(entry, f.self.Uid), nil)
}

func (f *forwarder) disconnect() {
	if f.sender != nil {
		_ = f.sender.Close()
		f.sender = nil
	}
}

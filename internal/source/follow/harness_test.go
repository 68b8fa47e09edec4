package follow_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/source/follow"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/pkg/journal"
)

var errKilled = errors.New("killed before the commit")

// spool keeps what the collector's spool would: entries and position, together or not at all.
type spool struct {
	mu sync.Mutex
	committed
	// commits are the states after each delivery.
	commits []committed
	// dieAfter, if positive, counts down the deliveries until one fails.
	dieAfter int
	// onEntries may block a delivery, as a full spool does.
	onEntries func()
}

type committed struct {
	messages, cursors []string
	losses            []source.Loss
	position          []byte
}

func (c committed) resume() *spool {
	return &spool{committed: committed{slices.Clone(c.messages), slices.Clone(c.cursors), slices.Clone(c.losses), c.position}}
}

func (s *spool) Take(_ context.Context, d source.Delivery) error {
	if s.onEntries != nil && len(d.Entries) > 0 {
		s.onEntries()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.dieAfter--; s.dieAfter == 0 {
		return errKilled
	}
	size := 0
	for _, e := range d.Entries {
		entry := journal.Entry{Fields: e.Fields}
		message, _ := entry.Get(journal.FieldMessage)
		text, _ := entry.Get(journal.FieldCursor)
		cursor, err := journal.ParseCursor(text)
		if err != nil || int64(cursor.Realtime)*1000 != e.Time {
			return fmt.Errorf("entry has the time %d and the cursor %q", e.Time, text)
		}
		for _, field := range e.Fields {
			size += len(field.Name) + len(field.Value)
		}
		s.messages, s.cursors = append(s.messages, strings.Clone(message)), append(s.cursors, text)
	}
	if size > source.MaxDeliverySize && len(d.Entries) > 1 {
		return fmt.Errorf("a delivery of %d entries has %d bytes", len(d.Entries), size)
	}
	s.losses, s.position = append(s.losses, d.Losses...), bytes.Clone(d.Position)
	s.commits = append(s.commits, s.committed)
	return nil
}

func (s *spool) Position(string) []byte { return s.state().position }

func (s *spool) state() committed {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.committed
}

func (s *spool) await(t *testing.T, message string) committed {
	t.Helper()
	testenv.Eventually(t, func() error {
		if state := s.state(); !slices.Contains(state.messages, message) {
			return fmt.Errorf("%q is not among %d entries; losses: %v", message, len(state.messages), state.losses)
		}
		return nil
	})
	return s.state()
}

func (c committed) lost(reason string) (count uint64) {
	for _, loss := range c.losses {
		if loss.Reason == reason {
			count += loss.Count
		}
	}
	return count
}

// start runs a follower, and again whenever the spool kills it. It returns once that is ready.
func start(t *testing.T, options follow.Options, sink *spool) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	ready, done := make(chan struct{}), make(chan struct{})
	options.Ready = sync.OnceFunc(func() { close(ready) })
	options.Log = slog.New(slog.NewTextHandler(t.Output(), nil))
	go func() {
		defer close(done)
		err := follow.Run(ctx, options, sink)
		for ; errors.Is(err, errKilled); err = follow.Run(ctx, options, sink) {
			sink.mu.Lock()
			sink.dieAfter = 2 + len(sink.messages)%3
			sink.mu.Unlock()
		}
		if err != nil {
			t.Errorf("Run: %v", err)
		}
	}()
	stop = func() { cancel(); <-done }
	t.Cleanup(stop)
	select {
	case <-ready:
	case <-done:
		t.FailNow()
	}
	return stop
}

// host is a real journald, and the messages sent to it.
type host struct {
	*journald.Journald
	t    *testing.T
	sent []string
}

func newHost(t *testing.T, options journald.Options) *host {
	t.Parallel()
	return &host{Journald: journald.Start(t, options), t: t}
}

// options leave the waking to inotify.
func (h *host) options() follow.Options {
	return follow.Options{Dirs: []string{h.VarDir, h.RunDir}, Poll: time.Hour}
}

// send writes numbered messages as root.
func (h *host) send(count int) {
	h.t.Helper()
	sender, err := journal.DialNative(h.Socket)
	must(h.t, err)
	defer sender.Close()
	for range count {
		message := "n" + strconv.Itoa(len(h.sent))
		datagram := fmt.Appendf(nil, "MESSAGE=%s\nGROUP=%d\nPAD=%s%s\n", message, len(h.sent)/3, message, strings.Repeat(".", 200))
		must(h.t, sender.SendEncoded(datagram, nil))
		h.sent = append(h.sent, message)
	}
}

// sendAs writes numbered messages from a process of another user.
func (h *host) sendAs(user, count int) {
	h.t.Helper()
	testenv.NeedProgram(h.t, "setpriv")
	var lines strings.Builder
	for range count {
		h.sent = append(h.sent, "n"+strconv.Itoa(len(h.sent)))
		lines.WriteString(h.sent[len(h.sent)-1] + "\n")
	}
	id := strconv.Itoa(user)
	cmd := h.Command("setpriv", "--reuid", id, "--regid", id, "--clear-groups", "logger", "--socket", "/run/systemd/journal/dev-log")
	cmd.Stdin = strings.NewReader(lines.String())
	if output, err := cmd.CombinedOutput(); err != nil {
		h.t.Fatalf("logger: %v: %s", err, output)
	}
	h.Sync()
}

// stream writes lines as a service's output does. journald gives all lines of one read the same time.
func (h *host) stream(lines []string) {
	h.t.Helper()
	conn, err := net.Dial("unix", strings.TrimSuffix(h.Socket, "socket")+"stdout")
	must(h.t, err)
	defer conn.Close()
	last := "n" + strconv.Itoa(len(h.sent)+len(lines))
	h.sent = append(append(h.sent, lines...), last)
	_, err = conn.Write([]byte("test\n\n6\n0\n0\n0\n0\n" + strings.Join(lines, "\n") + "\n" + last + "\n"))
	must(h.t, err)
	testenv.Eventually(h.t, func() error {
		if !bytes.Contains(h.Journalctl("-n5", "-ocat"), []byte(last+"\n")) {
			return errors.New("journald has not read the stream")
		}
		return nil
	})
}

// finish sends a last message and waits until it has been taken.
func (h *host) finish(sink *spool) committed {
	h.t.Helper()
	h.Sync()
	h.send(1)
	return sink.await(h.t, h.sent[len(h.sent)-1])
}

// ours leaves out what journald says of itself.
func ours(messages []string) []string {
	return slices.DeleteFunc(slices.Clone(messages), func(m string) bool { return !strings.HasPrefix(m, "n") })
}

func wantExactly(t *testing.T, got committed, want []string) {
	t.Helper()
	if len(got.losses) > 0 {
		t.Errorf("losses: %v", got.losses)
	}
	wantMessages(t, ours(got.messages), want)
}

func wantMessages(t *testing.T, got, want []string) {
	t.Helper()
	for i := range max(len(got), len(want)) {
		if i >= len(got) || i >= len(want) || got[i] != want[i] {
			t.Fatalf("took %d entries, want %d; from number %d on, took %q, want %q", len(got), len(want), i,
				got[min(i, len(got)):min(i+3, len(got))], want[min(i, len(want)):min(i+3, len(want))])
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

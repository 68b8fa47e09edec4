package collector_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chainer"
	"github.com/auditline/auditline/internal/collector"
	"github.com/auditline/auditline/internal/restore"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/internal/testenv/procs"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/internal/workload"
	"github.com/auditline/auditline/pkg/events"
)

// host is a collector with its settings.
type host struct {
	collector.Settings
	*rig.Stage
	metrics string
}

func newHost(t *testing.T, r *rig.Rig) *host {
	h := &host{Settings: stage.Defaults[collector.Settings]()}
	h.Settings.Settings, h.Host, h.Drain = r.Settings, "web-1", testenv.Patience
	h.SpoolDir, h.Socket = t.TempDir(), filepath.Join(t.TempDir(), "sock")
	return h
}

func (h *host) start(t *testing.T) *host {
	t.Helper()
	h.Stage, h.metrics = rig.Run(t, h.Settings, collector.Run), procs.FreeAddr(t)
	stop, err := h.Listen(h.metrics)
	rig.Must(t, err)
	t.Cleanup(stop)
	h.AwaitReady(t)
	return h
}

func (h *host) send(t *testing.T, messages ...string) {
	t.Helper()
	var datagrams [][]byte
	for _, message := range messages {
		datagrams = append(datagrams, []byte("MESSAGE="+message+"\n"))
	}
	_, err := workload.Send(t.Context(), h.Socket, datagrams)
	rig.Must(t, err)
}

func (h *host) awaitMetric(t *testing.T, name string, reached func(float64) bool) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if value, err := procs.Metric(h.metrics, "auditline_collector_"+name); err != nil || !reached(value) {
			return errors.Join(err, fmt.Errorf("%s is %v", name, value))
		}
		return nil
	})
}

// awaitTrimmed waits until the spool's only file comes after count events.
func (h *host) awaitTrimmed(t *testing.T, count int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if files, _ := filepath.Glob(h.SpoolDir + "/*/*.spool"); len(files) != 1 || !strings.HasSuffix(files[0], fmt.Sprintf("-%d.spool", count)) {
			return fmt.Errorf("the spool has %v", files)
		}
		return nil
	})
}

// awaitLogs waits until the chained logs read as given, in any order. A collector's
// own event reads as its target, and any other as its message.
func awaitLogs(t *testing.T, r *rig.Rig, want ...string) {
	t.Helper()
	slices.Sort(want)
	testenv.Eventually(t, func() error {
		r.Head(t, events.Log{Host: "any", ID: 1})
		var got []string
		for _, list := range r.Events(t) {
			var words []string
			for _, event := range list {
				if words = append(words, event.Value("MESSAGE")); event.Actor == "auditline" {
					words[len(words)-1] = event.Target
				}
			}
			got = append(got, strings.Join(words, " "))
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			return fmt.Errorf("logs are %q, want %q", got, want)
		}
		return nil
	})
}

func TestEventsWaitInTheSpoolWhileNATSIsAway(t *testing.T) {
	t.Parallel()
	r := rig.Start(t)
	r.Broker.Stop()
	h := newHost(t, r).start(t)
	h.send(t, "a", "b")
	h.Stop()
	h.start(t).send(t, "c")
	rig.Must(t, r.Broker.Resume())
	awaitLogs(t, r, "a b c")
	h.awaitTrimmed(t, 3)
}

func TestWhatTheBrokerLosesBeforeTheArchiveHasItIsSentAgain(t *testing.T) {
	t.Parallel()
	r := rig.Start(t)
	r.First.Stop()
	archiveBefore := t.TempDir()
	rig.Must(t, os.CopyFS(archiveBefore, os.DirFS(r.ArchiveDir)))
	loseWrites := r.SnapshotStore(t)
	running := rig.Run(t, r.Chainer, chainer.Run)
	h := newHost(t, r)
	r.Broker.Stop()
	h.start(t).send(t, "a", "b")
	h.Stop()
	untrimmed := t.TempDir()
	rig.Must(t, errors.Join(os.CopyFS(untrimmed, os.DirFS(h.SpoolDir)), r.Broker.Resume()))
	h.start(t)
	awaitLogs(t, r, "a b")
	before, err := r.Bus.Heads(t.Context(), "")
	rig.Must(t, err)
	h.Stop()
	running.Stop()

	loseWrites()
	r.Chainer.ArchiveDir, h.SpoolDir = archiveBefore, untrimmed
	rig.Run(t, r.Chainer, chainer.Run)
	h.start(t)
	awaitLogs(t, r, "a b")
	if !r.Head(t, before[0].Log).Equal(before[0].Head) {
		t.Error("the same events gave another head")
	}
}

func TestACloneStartsANewLogWithJustItsOwnEvents(t *testing.T) {
	t.Parallel()
	r := rig.Start(t)
	r.Broker.Stop()
	original, clone := newHost(t, r).start(t), newHost(t, r)
	original.send(t, "shared")
	original.Stop()
	rig.Must(t, os.CopyFS(clone.SpoolDir, os.DirFS(original.SpoolDir)))
	clone.start(t).send(t, "x", "y")
	clone.Stop()
	rig.Must(t, r.Broker.Resume())
	original.start(t).send(t, "a", "b", "c")
	awaitLogs(t, r, "shared a b c")
	clone.start(t).send(t, "z")
	awaitLogs(t, r, "shared a b c", "log-reused x y z")
	clone.awaitTrimmed(t, 4)
}

func TestARenamedHostFinishesItsOldLog(t *testing.T) {
	t.Parallel()
	r := rig.Start(t)
	r.Broker.Stop()
	h := newHost(t, r).start(t)
	h.send(t, "a")
	h.Stop()
	rig.Must(t, r.Broker.Resume())
	h.Host = "web-2"
	h.start(t).send(t, "b")
	awaitLogs(t, r, "a", "host-renamed b")
	h.awaitTrimmed(t, 2)
}

func TestALogWhoseHeadIsLostWaitsUntilItIsRestoredOrAbandoned(t *testing.T) {
	t.Parallel()
	for _, remedy := range []string{"restore", "abandon"} {
		t.Run(remedy, func(t *testing.T) {
			t.Parallel()
			r := rig.Start(t)
			h := newHost(t, r)
			h.Drain = 0
			h.start(t).send(t, "a")
			h.awaitTrimmed(t, 1)
			tips, err := r.Bus.Heads(t.Context(), "")
			rig.Must(t, err)
			r.First.Stop()
			r.WipeStore(t)
			rig.Must(t, r.Bus.Create(t.Context(), r.Chainer.Layout, r.Bus.Deployment().ID, bus.Original))
			r.Chainer.ArchiveDir = t.TempDir()
			rig.Run(t, r.Chainer, chainer.Run).AwaitReady(t)
			h.send(t, "b")
			progress, err := r.Bus.Ask(t.Context(), bus.Question{Log: tips[0].Log, Confirmed: 1})
			if err != nil || !strings.Contains(progress.Waiting, "restore") {
				t.Fatal(progress, err)
			}
			if remedy == "abandon" {
				h.Stop()
				h.AbandonLog = tips[0].Log.ID
				h.start(t)
				awaitLogs(t, r, "log-abandoned b")
				return
			}
			source, err := restore.Open(t.Context(), []string{r.ArchiveDir}, nil)
			rig.Must(t, err)
			_, err = source.Broker(t.Context(), r.Bus, r.Chainer.Layout, false)
			rig.Must(t, err)
			awaitLogs(t, r, "b")
		})
	}
}

func noise(count int) (messages []string) {
	random := rand.New(rand.NewPCG(1, 2))
	for i := range count {
		message := strconv.Itoa(i) + ":"
		for range 100 {
			message += strconv.FormatUint(random.Uint64(), 36)
		}
		messages = append(messages, message)
	}
	return messages
}

// awaitAccounted waits until each of the messages is chained, in order, or counted as lost.
func awaitAccounted(t *testing.T, r *rig.Rig, messages []string) (lost int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		r.Head(t, events.Log{Host: "any", ID: 1})
		kept, rest := 0, messages
		lost = 0
		for _, list := range r.Events(t) {
			for _, event := range list {
				if event.Actor == "auditline" {
					n, _ := strconv.Atoi(event.Value("LOSS_COUNT"))
					lost += n
				} else if i := slices.Index(rest, event.Value("MESSAGE")); i >= 0 {
					kept, rest = kept+1, rest[i+1:]
				} else {
					t.Fatalf("event %d is doubled or out of order", event.Seq)
				}
			}
		}
		if kept+lost != len(messages) {
			return fmt.Errorf("%d kept and %d lost of %d", kept, lost, len(messages))
		}
		return nil
	})
	return lost
}

func TestAFullSpoolOrDisk(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ limit, policy string }{{"size", "drop"}, {"size", "block"}, {"disk", "drop"}, {"disk", "block"}} {
		t.Run(c.limit+"/"+c.policy, func(t *testing.T) {
			t.Parallel()
			r := rig.Start(t)
			h := newHost(t, r)
			if h.WhenFull = c.policy; c.limit == "size" {
				h.SpoolSize = 1 << 20
			} else {
				h.SpoolDir = testenv.SmallDisk(t, 2<<20)
			}
			r.Broker.Stop()
			messages, sent := noise(6000), make(chan struct{})
			h.start(t)
			go func() { defer close(sent); h.send(t, messages...) }()
			h.awaitMetric(t, "spool_full", func(v float64) bool { return v == 1 })
			if c.policy == "drop" {
				<-sent
			}
			rig.Must(t, r.Broker.Resume())
			<-sent
			if lost := awaitAccounted(t, r, messages); (lost > 0) != (c.policy == "drop") {
				t.Errorf("%d lost", lost)
			}
			r.AwaitArchived(t)
			r.Verify(t)
		})
	}
}

func TestSocketJournalAndFezFileTogether(t *testing.T) {
	t.Parallel()
	j := journald.Start(t, journald.Options{})
	r := rig.Start(t)
	h := newHost(t, r)
	fezFile := filepath.Join(t.TempDir(), "fez.jsonl")
	h.Forward, h.JournalDirs, h.FezFiles = j.Socket, []string{j.VarDir, j.RunDir}, []string{fezFile}
	rig.Must(t, h.Filter.UnmarshalText([]byte("(|(MESSAGE=kept*)(action=stop))")))
	h.start(t).send(t, "kept-socket", "left out")
	awaitLogs(t, r, "kept-socket")
	testenv.Eventually(t, func() error {
		if j.Sync(); !strings.Contains(string(j.Journalctl("-o", "cat")), "kept-socket") {
			return errors.New("journald has no copy")
		}
		return nil
	})
	j.Send("MESSAGE=kept-journal\n", "MESSAGE=left out\n")
	awaitLogs(t, r, "kept-socket kept-journal")
	rig.Must(t, os.WriteFile(fezFile, []byte(`{"actor":"ops","target_host":"db","operation":"stop","unit":"a","result":"ok","correlation_id":"1-2-3","timestamp_unix_ms":1}`+"\n"), 0o600))
	awaitLogs(t, r, "kept-socket kept-journal fez stop a on db: ok")
	h.Stop()
	j.Rotate()
	j.Send("MESSAGE=kept-later\n")
	h.start(t)
	awaitLogs(t, r, "kept-socket kept-journal fez stop a on db: ok kept-later")
}

func TestACollectorWithNoSourceSaysSo(t *testing.T) {
	settings := stage.Defaults[collector.Settings]()
	settings.SpoolDir, settings.NATSURL = t.TempDir(), stage.Secret("nats://"+procs.FreeAddr(t))
	if err := collector.Run(context.Background(), settings, stage.Detached(rig.Logger(t))); err == nil || !strings.Contains(err.Error(), "AUDITLINE_SOCKET") {
		t.Fatal(err)
	}
}

// Package rig runs a real NATS server and real chainers inside a test.
package rig

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/broker"
	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/chainer"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/verify"
	"github.com/auditline/auditline/pkg/events"
)

// Rig is one site: a broker and a chainer with a signed archive.
type Rig struct {
	Broker *broker.Server
	// StoreDir is the broker's store.
	StoreDir string
	Settings bus.Settings
	// Bus is a connection for the test's own use.
	Bus        *bus.Bus
	ArchiveDir string
	// VerifyKey is the path of the public key.
	VerifyKey string
	// Chainer holds the settings of the first chainer, and First is that chainer.
	Chainer chainer.Settings
	First   *Stage
}

// Logger returns a logger that writes to the test's output.
func Logger(t testing.TB) *slog.Logger { return slog.New(slog.NewTextHandler(t.Output(), nil)) }

// Start returns a rig whose chainer is ready. Each of adjust may change its settings.
func Start(t testing.TB, adjust ...func(*chainer.Settings)) *Rig {
	t.Helper()
	dir := t.TempDir()
	r := &Rig{StoreDir: filepath.Join(dir, "nats"), ArchiveDir: filepath.Join(dir, "archive"), VerifyKey: filepath.Join(dir, "verify.key")}
	private, public, err := checkpoint.Generate("test")
	Must(t, err)
	Must(t, os.WriteFile(r.VerifyKey, []byte(public+"\n"), 0o600))
	r.Broker, err = broker.Start(r.StoreDir, Logger(t))
	Must(t, err)
	t.Cleanup(r.Broker.Stop)
	r.Settings = r.Broker.Settings()
	r.Chainer = stage.Defaults[chainer.Settings]()
	r.Chainer.Settings, r.Chainer.ArchiveDir, r.Chainer.SigningKey = r.Settings, r.ArchiveDir, stage.Secret(private)
	r.Chainer.Partitions = 4
	for _, change := range adjust {
		change(&r.Chainer)
	}
	r.First = Run(t, r.Chainer, chainer.Run)
	r.First.AwaitReady(t)
	r.Bus, err = bus.Connect(r.Settings, bus.RoleOperator, Logger(t))
	Must(t, err)
	t.Cleanup(r.Bus.Close)
	testenv.Eventually(t, func() error { _, err := r.Bus.Load(t.Context()); return err })
	return r
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Stage is a stage that runs inside the test.
type Stage struct {
	*stage.Monitor
	// Stop ends the stage and waits for it. It is also called when the test ends.
	Stop func()
}

// Run starts a stage, which must later stop without an error.
func Run[S any](t testing.TB, settings S, run func(context.Context, S, stage.Env) error) *Stage {
	ctx, cancel := context.WithCancel(context.Background())
	s := &Stage{Monitor: stage.NewMonitor()}
	env := s.Env("stage", Logger(t))
	var running sync.WaitGroup
	running.Go(func() {
		if err := run(ctx, settings, env); err != nil {
			t.Errorf("stage failed: %v", err)
		}
	})
	s.Stop = func() { cancel(); running.Wait() }
	t.Cleanup(s.Stop)
	return s
}

// AwaitReady waits until the stage accepts work.
func (s *Stage) AwaitReady(t testing.TB) {
	t.Helper()
	testenv.Eventually(t, s.Ready)
}

// Collect chains events at the end of a collected log, as its collector would.
// It sets their host, log id and seq.
func (r *Rig) Collect(t testing.TB, log events.Log, list ...events.Event) chain.Span {
	t.Helper()
	tip, err := r.Bus.Head(t.Context(), log)
	Must(t, err)
	for i := range list {
		list[i].Host, list[i].LogID, list[i].Seq = log.Host, log.ID, tip.Next+uint64(i)+1
	}
	batch, err := events.NewBatch(log, list)
	Must(t, err)
	span, err := chain.Expand(tip.Link, batch)
	Must(t, err)
	end := span.Records[len(list)-1].After()
	testenv.Eventually(t, func() error {
		now, err := r.Bus.Head(t.Context(), log)
		if err != nil || now.Link == end {
			return err
		}
		err = r.Bus.Publish(t.Context(), bus.Submission{Kind: chain.Collected, Batch: batch, Before: tip.Link, After: end})
		return fmt.Errorf("log %v has %d of %d records (publish: %w)", log, now.Next, end.Next, err)
	})
	return span
}

// AwaitTaken waits until a sink has taken everything in CHAINED for good.
func (r *Rig) AwaitTaken(t testing.TB, sink string) {
	t.Helper()
	testenv.Eventually(t, func() error { return group.CaughtUp(t.Context(), r.Bus, sink) })
}

// AwaitArchived waits until everything chained is synced and signed.
func (r *Rig) AwaitArchived(t testing.TB) {
	t.Helper()
	r.AwaitTaken(t, bus.SinkArchive)
}

// Trim waits for the archive, then takes every event out of CHAINED. Heads stay.
func (r *Rig) Trim(t testing.TB) {
	t.Helper()
	r.AwaitArchived(t)
	usage, err := r.Bus.Usage(t.Context(), bus.ChainedStream)
	Must(t, err)
	Must(t, r.Bus.Trim(t.Context(), usage.LastSeq+1))
}

// Push chains events with the given seqs in a pushed log, and returns the receipt.
func (r *Rig) Push(t testing.TB, log events.Log, seqs ...uint64) bus.Receipt {
	t.Helper()
	var list []events.Event
	for _, seq := range seqs {
		list = append(list, events.Event{Host: log.Host, LogID: log.ID, Seq: seq, Time: time.Now().UnixNano(), Actor: "peer"})
	}
	batch, err := events.NewBatch(log, list)
	Must(t, err)
	receipt, err := r.Bus.Submit(t.Context(), bus.Submission{Kind: chain.Pushed, Batch: batch})
	Must(t, err)
	return receipt
}

// Head returns a log's head once the broker answers.
func (r *Rig) Head(t testing.TB, log events.Log) (tip bus.Tip) {
	t.Helper()
	testenv.Eventually(t, func() (err error) { tip, err = r.Bus.Head(t.Context(), log); return err })
	return tip
}

// Events returns the events that are in CHAINED, by log.
func (r *Rig) Events(t testing.TB) map[events.Log][]events.Event {
	t.Helper()
	all := map[events.Log][]events.Event{}
	tips, err := r.Bus.Heads(t.Context(), "")
	Must(t, err)
	for _, tip := range tips {
		for commit, err := range r.Bus.Runs(t.Context(), tip.Log, nil) {
			Must(t, err)
			Must(t, commit.Batch.Each(func(event *events.Event, _ string) error {
				all[tip.Log] = append(all[tip.Log], *event)
				event.Fields = nil // The copy keeps them.
				return nil
			}))
		}
	}
	return all
}

// SnapshotStore copies the broker's store. The function that it returns puts the
// copy back, so that the broker loses every write it has acknowledged since.
func (r *Rig) SnapshotStore(t testing.TB) (loseWrites func()) {
	copied := t.TempDir()
	r.whileStopped(t, func() error { return os.CopyFS(copied, os.DirFS(r.StoreDir)) })
	return func() {
		r.whileStopped(t, func() error { return errors.Join(os.RemoveAll(r.StoreDir), os.CopyFS(r.StoreDir, os.DirFS(copied))) })
	}
}

// WipeStore restarts the broker with nothing in it.
func (r *Rig) WipeStore(t testing.TB) {
	r.whileStopped(t, func() error { return os.RemoveAll(r.StoreDir) })
}

func (r *Rig) whileStopped(t testing.TB, change func() error) {
	t.Helper()
	reconnects := r.Bus.Reconnects()
	r.Broker.Stop()
	Must(t, errors.Join(change(), r.Broker.Resume()))
	testenv.Eventually(t, func() error {
		if r.Bus.Reconnects() == reconnects {
			return errors.New("not reconnected")
		}
		return r.Bus.Connected()
	})
}

// Verify checks the signed archives, and returns the number of records.
func (r *Rig) Verify(t testing.TB, more ...string) uint64 {
	t.Helper()
	keys, err := checkpoint.LoadKeys(r.VerifyKey)
	Must(t, err)
	result, err := verify.Run(t.Context(), verify.Options{Paths: append(more, r.ArchiveDir), Keys: keys})
	Must(t, err)
	Must(t, result.Err())
	return result.Records
}

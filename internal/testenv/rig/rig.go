// Package rig runs a real NATS server and real chainers inside a test.
package rig

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/auditline/auditline/internal/broker"
	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/chainer"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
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

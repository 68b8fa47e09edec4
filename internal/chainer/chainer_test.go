package chainer_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/chainer"
	"github.com/auditline/auditline/internal/restore"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/pkg/events"
)

var web = events.Log{Host: "web-1", ID: 7}

func awaitSize(t *testing.T, r *rig.Rig, log events.Log, size uint64) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if tip := r.Head(t, log); tip.Next != size {
			return fmt.Errorf("%d records, want %d", tip.Next, size)
		}
		return nil
	})
}

func awaitUnready(t *testing.T, s *rig.Stage, why string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if err := s.Ready(); err == nil || !strings.Contains(err.Error(), why) {
			return fmt.Errorf("readiness is %v, want %q", err, why) //nolint:errorlint // It may be nil.
		}
		return nil
	})
}

func TestAChainerThatSleptLosesTheComparisonEvenAfterTrimming(t *testing.T) {
	t.Parallel()
	r := rig.Start(t)
	r.Push(t, web, 1)
	slept := r.Head(t, web)
	r.Push(t, web, 3)
	head := r.Head(t, web).Head
	r.Trim(t)
	for _, after := range []uint64{0, slept.Position.Seq} {
		run := chain.Restate(web, slept.Head)
		if _, err := r.Bus.Append(t.Context(), &run, after); !errors.Is(err, bus.ErrConflict) {
			t.Errorf("a commit after message %d: %v", after, err)
		}
	}
	if len(r.Events(t)) != 0 || !r.Head(t, web).Equal(head) {
		t.Fatal("trimming must remove the events and keep the head")
	}
	if receipt := r.Push(t, web, 1, 2, 3); receipt.Added.String() != "2" || receipt.Repeats.String() != "1,3" {
		t.Errorf("%+v", receipt)
	}
	r.AwaitArchived(t)
	if n := r.Verify(t); n != 3 {
		t.Errorf("%d records", n)
	}
}

func TestUndecodableMessagesAreSetAsideAndStallNothing(t *testing.T) {
	t.Parallel()
	r := rig.Start(t)
	r.Push(t, web, 1)
	conn, err := nats.Connect(string(r.Settings.NATSURL), nats.UserInfo(r.Settings.NATSUser, string(r.Settings.NATSPassword)))
	rig.Must(t, err)
	defer conn.Close()
	for _, format := range []string{"audit.raw.%d.pushed.web-1", "audit.chained.%d.web-1.7"} {
		_, err := conn.Request(fmt.Sprintf(format, bus.Partition(web.Host, 4)), []byte("junk\x1b"), testenv.Patience)
		rig.Must(t, err)
	}
	r.Push(t, web, 2)
	r.AwaitArchived(t)
	if n := r.Verify(t); n != 2 {
		t.Errorf("%d records", n)
	}
	outcomes := map[string]error{}
	for letter, err := range r.Bus.DeadLetters(t.Context()) {
		if rig.Must(t, err); string(letter.Data) != "junk\x1b" || !strings.Contains(letter.Reason, "malformed") {
			t.Errorf("%+v", letter)
		}
		outcomes[letter.Stage] = r.Bus.Replay(t.Context(), letter)
	}
	if len(outcomes) != 2 || outcomes["chainer"] != nil || !errors.Is(outcomes["archive"], bus.ErrNotReplayable) {
		t.Fatal(outcomes)
	}
	testenv.Eventually(t, func() error {
		if usage, err := r.Bus.Usage(t.Context(), bus.DeadStream); usage.LastSeq != 3 || usage.Messages != 2 {
			return errors.Join(err, fmt.Errorf("the replayed letter has not come back: %+v", usage))
		}
		return nil
	})
}

func TestLostWritesAreHealedFromTheArchive(t *testing.T) {
	t.Parallel()
	r := rig.Start(t)
	newer := events.Log{Host: "web-2", ID: 1}
	r.Push(t, web, 5)
	loseWrites := r.SnapshotStore(t)
	r.Push(t, web, 2, 9)
	r.Push(t, newer, 4, 1)
	r.AwaitArchived(t)
	before := r.Head(t, newer).Head
	loseWrites()
	// Pushed again in another order, these would fork the chain if the broker were believed.
	if receipt := r.Push(t, web, 9, 2, 1); receipt.Added.String() != "1" {
		t.Errorf("%+v", receipt)
	}
	awaitSize(t, r, newer, 2)
	r.AwaitArchived(t)
	if n := r.Verify(t); n != 6 || !r.Head(t, newer).Equal(before) || len(r.Events(t)[newer]) != 2 {
		t.Errorf("%d records, or the healed log differs", n)
	}
}

func TestAfterALostStoreChainersWaitForRestore(t *testing.T) {
	t.Parallel()
	r := rig.Start(t)
	r.Push(t, web, 2, 1)
	r.AwaitArchived(t)
	r.First.Stop()
	r.WipeStore(t)
	old := rig.Run(t, r.Chainer, chainer.Run)
	awaitUnready(t, old, "auditline restore --broker")

	// A replica with a new volume knows of no past, and makes new streams.
	settings := r.Chainer
	settings.ArchiveDir = t.TempDir()
	fresh := rig.Run(t, settings, chainer.Run)
	awaitUnready(t, old, "--replace")
	testenv.Eventually(t, func() error {
		progress, err := r.Bus.Ask(t.Context(), bus.Question{Log: web})
		if !strings.Contains(progress.Waiting, "--replace") {
			return errors.Join(err, errors.New("the new replica would start the log from zero"))
		}
		return nil
	})
	fresh.Stop()

	source, err := restore.Open(t.Context(), []string{r.ArchiveDir}, nil)
	rig.Must(t, err)
	if _, err := source.Broker(t.Context(), r.Bus, r.Chainer.Layout, false); err == nil {
		t.Fatal("another deployment's streams were used")
	}
	for _, want := range []int{1, 0} {
		if n, err := source.Broker(t.Context(), r.Bus, r.Chainer.Layout, true); err != nil || n != want {
			t.Fatalf("restored %d heads, want %d: %v", n, want, err)
		}
	}
	if receipt := r.Push(t, web, 1, 2, 3); receipt.Added.String() != "3" {
		t.Errorf("%+v", receipt)
	}
	r.AwaitArchived(t)
	if n := r.Verify(t); n != 3 {
		t.Errorf("%d records", n)
	}
}

// flood publishes incompressible events until RAW refuses one, and returns how many it took.
func flood(t *testing.T, r *rig.Rig, log events.Log, size int) (seq uint64) {
	noise, random := make([]byte, size), rand.NewChaCha8([32]byte{})
	for ; ; seq++ {
		_, _ = random.Read(noise)
		batch, err := events.NewBatch(log, []events.Event{{Host: log.Host, LogID: log.ID, Seq: seq + 1, Target: string(noise)}})
		rig.Must(t, err)
		if err := r.Bus.Publish(t.Context(), bus.Submission{Kind: chain.Pushed, Batch: batch}); err != nil {
			if !strings.Contains(err.Error(), "maximum") {
				t.Fatal(err)
			}
			return seq
		}
	}
}

func TestOneHostCannotFillRaw(t *testing.T) {
	t.Parallel()
	r := rig.Start(t)
	r.First.Stop()
	quiet := events.Log{Host: "quiet", ID: 1}
	if noisy, other := flood(t, r, web, 10), flood(t, r, quiet, 10); noisy != bus.RawPerHost || other != bus.RawPerHost {
		t.Fatalf("RAW took %d and %d messages", noisy, other)
	}
}

func TestFullStreamsPushBackAndKeepWhatASinkLacks(t *testing.T) {
	t.Parallel()
	r := rig.Start(t, func(s *chainer.Settings) { s.RawSize, s.ChainedSize, s.Retention = stage.Size(2<<20), 1<<20, 0 })
	var sent uint64
	testenv.Eventually(t, func() error {
		sent = max(sent, flood(t, r, web, 50<<10))
		if usage, err := r.Bus.Usage(t.Context(), bus.ChainedStream); usage.Bytes < usage.Limit {
			return errors.Join(err, errors.New("CHAINED is not full"))
		}
		return nil
	})
	r.AwaitArchived(t)
	usage, err := r.Bus.Usage(t.Context(), bus.ChainedStream)
	if err != nil || usage.FirstSeq != 1 || usage.Bytes > 2<<20 || r.Head(t, web).Next >= sent {
		t.Fatalf("with its exporters away, CHAINED must stop growing and keep everything: %+v, %v", usage, err)
	}
	r.First.Stop()
	r.Chainer.Sinks = nil
	rig.Run(t, r.Chainer, chainer.Run)
	awaitSize(t, r, web, sent)
	r.AwaitArchived(t)
	if n := r.Verify(t); n != sent {
		t.Errorf("%d of %d records", n, sent)
	}
}

func TestReplicasOnSeparateVolumesMakeOneArchive(t *testing.T) {
	t.Parallel()
	r := rig.Start(t)
	round := func(seq uint64) {
		for host := range 12 {
			r.Push(t, events.Log{Host: fmt.Sprint("host/../", host), ID: 1}, seq)
		}
	}
	round(1)
	settings := r.Chainer
	settings.ArchiveDir = t.TempDir()
	second := rig.Run(t, settings, chainer.Run)
	second.AwaitReady(t)
	round(2)
	r.First.Stop()
	round(3)
	r.AwaitArchived(t)
	second.Stop()
	if n := r.Verify(t, settings.ArchiveDir); n != 36 {
		t.Errorf("%d records", n)
	}
}

func TestALogThatTheArchiveRefusesStaysUnconfirmedAfterARestart(t *testing.T) {
	t.Parallel()
	r := rig.Start(t)
	r.Collect(t, web, events.Event{Actor: "true"})
	r.AwaitArchived(t)
	// Another history is written straight into the broker.
	run := chain.Run{Before: chain.Head{Kind: chain.Collected}, After: chain.Head{Kind: chain.Collected}}
	span := chain.Span{Log: web}
	for seq := range uint64(2) {
		event := events.Event{Host: web.Host, LogID: web.ID, Seq: seq + 1, Actor: "false"}
		body, err := event.Append(nil)
		rig.Must(t, err)
		span.Records = append(span.Records, run.After.Add(&event, string(body)))
	}
	run.Batch = span.Pack()
	_, err := r.Bus.Append(t.Context(), &run, r.Head(t, web).Position.Seq)
	rig.Must(t, err)
	r.Push(t, events.Log{Host: "other", ID: 1}, 1)
	r.AwaitArchived(t)
	r.First.Stop()
	rig.Run(t, r.Chainer, chainer.Run).AwaitReady(t)
	var progress bus.Progress
	testenv.Eventually(t, func() (err error) { progress, err = r.Bus.Ask(t.Context(), bus.Question{Log: web}); return err })
	if n := r.Verify(t); n != 2 || progress.Chained.Next != 2 || progress.Archived.Next != 0 {
		t.Errorf("%d records archived, and the collector is told %+v", n, progress)
	}
}

func TestCollectorsAreToldHowLongTheQueueIs(t *testing.T) {
	t.Parallel()
	r := rig.Start(t, func(s *chainer.Settings) { s.ChainedSize = 1 << 20 })
	r.First.Stop()
	// More than CHAINED has room for, so the chainer stops with messages still waiting.
	flood(t, r, web, 60<<10)
	rig.Run(t, r.Chainer, chainer.Run)
	testenv.Eventually(t, func() error {
		if progress, err := r.Bus.Ask(t.Context(), bus.Question{Log: web}); progress.Queued <= 0 {
			return errors.Join(err, errors.New("no wait is reported"))
		}
		return nil
	})
}

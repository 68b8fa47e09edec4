package spool

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

type failer interface {
	Helper()
	Fatal(...any)
}

func must(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t failer, dir string, limit int64) (*Spool, Opening) {
	t.Helper()
	s, opening, err := Open(Options{Dir: dir, Host: "web-1", Limit: limit, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	return s, opening
}

// put syncs one frame with the given targets, and marks the last of them.
func put(t failer, s *Spool, targets ...string) {
	t.Helper()
	entry := Entry{Mark: Mark{"test", []byte(targets[len(targets)-1])}, Refused: func(err error) { t.Fatal(err) }}
	for _, target := range targets {
		entry.Events = append(entry.Events, events.Event{Time: 5, Target: target})
	}
	_, err := s.Append(entry)
	must(t, errors.Join(err, s.Sync(context.Background())))
}

// targets reads a log, and checks each frame's links against its events.
func targets(t failer, log *Log) (all []string) {
	t.Helper()
	cursor := log.Read(0)
	defer cursor.Close()
	for {
		frame, err := cursor.Next()
		if errors.Is(err, io.EOF) {
			return all
		}
		must(t, err)
		link := frame.Before
		must(t, frame.Batch(log.ID.ID).Each(func(e *events.Event, body string) error {
			if link.Add(e, body); e.Seq != link.Next {
				return fmt.Errorf("seq %d at record %d", e.Seq, link.Next-1)
			}
			all = append(all, e.Target)
			return nil
		}))
		if link != frame.After {
			t.Fatal("a frame's events do not lead to its link")
		}
	}
}

func want(t failer, got []string, expected ...string) {
	t.Helper()
	if !slices.Equal(got, expected) {
		t.Fatal("got", got, "want", expected)
	}
}

// snapshot copies a folder as a kill would leave it.
func snapshot(t *testing.T, dir string) string {
	copied := t.TempDir()
	must(t, os.CopyFS(copied, os.DirFS(dir)))
	return copied
}

func lastFile(dir string) string {
	files, _ := filepath.Glob(filepath.Join(dir, "*", "*"+fileSuffix))
	return files[len(files)-1]
}

func TestACleanStopIsToldFromAKill(t *testing.T) {
	dir := t.TempDir()
	s, opening := open(t, dir, 1<<20)
	put(t, s, "a", "b")
	if _, _, err := Open(s.options); err == nil || opening.Unclean {
		t.Fatal("a second spool opened on the folder, or a new one is unclean")
	}
	must(t, s.Close())
	s, opening = open(t, dir, 1<<20)
	killed, afterKill := open(t, snapshot(t, dir), 1<<20)
	if opening.Unclean || !afterKill.Unclean || string(killed.Mark("test")) != "b" {
		t.Fatal(opening, afterKill, killed.Mark("test"))
	}
	put(t, s, "c")
	want(t, targets(t, s.Logs()[0]), "a", "b", "c")
	must(t, errors.Join(s.Close(), killed.Close()))
}

func TestATornTailKeepsEventsAndMarkTogether(t *testing.T) {
	dir := t.TempDir()
	s, _ := open(t, dir, 1<<20)
	sizes := []int64{s.Size()}
	for i := range 4 {
		put(t, s, strconv.Itoa(i))
		sizes = append(sizes, s.Size())
	}
	base := snapshot(t, dir)
	must(t, s.Close())
	testenv.Check(t, func(rt *rapid.T) {
		dir, size := snapshot(t, base), rapid.Int64Range(sizes[0], sizes[4]).Draw(rt, "size")
		must(rt, os.Truncate(lastFile(dir), size))
		must(rt, os.Truncate(lastFile(dir), size+rapid.Int64Range(0, 5000).Draw(rt, "zeros")))
		s, _ := open(rt, dir, 1<<20)
		got := targets(rt, s.Logs()[0])
		whole, _ := slices.BinarySearch(sizes, size+1)
		if len(got) < whole-1 || len(got) > 0 && string(s.Mark("test")) != got[len(got)-1] || s.Link().Next != uint64(len(got)) {
			rt.Fatal("kept", got, "with mark", s.Mark("test"))
		}
		must(rt, s.Close())
	})
}

func fill(t *testing.T, s *Spool) (count uint64) {
	noise, random := make([]byte, 2000), rand.NewChaCha8([32]byte{})
	for ; ; count++ {
		_, _ = random.Read(noise)
		_, err := s.Append(Entry{Events: []events.Event{{Target: string(noise)}}})
		if errors.Is(err, ErrFull) {
			return count
		}
		must(t, errors.Join(err, s.Sync(t.Context())))
	}
}

func TestOnlyConfirmedEventsAreTrimmed(t *testing.T) {
	dir := t.TempDir()
	s, _ := open(t, dir, 64<<10)
	put(t, s, "first")
	count, log := 1+fill(t, s), s.Logs()[0]
	_, err := s.Confirm(log, count/2)
	must(t, errors.Join(err, s.AwaitRoom(t.Context())))
	if trimmed := log.Trimmed(); trimmed == 0 || trimmed > count/2 || uint64(len(targets(t, log))) != count-trimmed {
		t.Fatalf("%d of %d trimmed", trimmed, count)
	}
	_, err = s.Confirm(log, count)
	must(t, errors.Join(err, s.Close()))
	s, _ = open(t, dir, 64<<10)
	if len(targets(t, s.Logs()[0])) != 0 || s.Link().Next != count || string(s.Mark("test")) != "first" {
		t.Fatal("an emptied log must keep its link and marks, and nothing else")
	}
	must(t, s.Close())
}

func TestCarryMovesWhatIsLeftAndReportsDamage(t *testing.T) {
	dir := t.TempDir()
	s, _ := open(t, dir, 1<<20)
	put(t, s, "shared")
	put(t, s, "a")
	damageAt := s.Size() + 40
	put(t, s, "b", "c")
	put(t, s, "d")
	must(t, s.Close())
	data, err := os.ReadFile(lastFile(dir))
	must(t, err)
	data[damageAt] ^= 1
	must(t, os.WriteFile(lastFile(dir), data, 0o600))

	s, _ = open(t, dir, 1<<20)
	old := s.Logs()[0]
	want(t, targets(t, old), "shared", "a", "d")
	lost := func(n uint64) events.Event { return events.Event{Target: fmt.Sprint("lost ", n)} }
	// The first steps of a move, and then a kill.
	must(t, errors.Join(s.leave(t.Context(), old), s.carryStep(t.Context(), old, 1, events.Event{Target: "notice"}), s.Sync(t.Context())))
	resumed, _ := open(t, snapshot(t, dir), 1<<20)
	must(t, s.Close())
	if !resumed.Carrying(resumed.Logs()[0]) {
		t.Fatal("the move was forgotten")
	}
	must(t, resumed.Carry(t.Context(), resumed.Logs()[0], 0, events.Event{Target: "second notice"}, lost))
	if logs := resumed.Logs(); len(logs) != 1 || logs[0].ID == old.ID || string(resumed.Mark("test")) != "d" {
		t.Fatal("want only a new log, with the old marks")
	}
	want(t, targets(t, resumed.Logs()[0]), "notice", "a", "lost 2", "d")
	must(t, resumed.Close())
}

func TestAnUnreadableFileIsSetAside(t *testing.T) {
	dir := t.TempDir()
	s, _ := open(t, dir, 1<<20)
	must(t, s.Close())
	must(t, os.WriteFile(lastFile(dir), []byte("not a spool file at all"), 0o600))
	s, opening := open(t, dir, 1<<20)
	if len(opening.Damaged) != 1 {
		t.Fatal(opening)
	}
	_, err := os.Stat(opening.Damaged[0])
	must(t, errors.Join(err, s.Close()))
}

func TestGoldenSpoolOpens(t *testing.T) {
	s, _ := open(t, snapshot(t, "testdata/v1"), 1<<20)
	put(t, s, "new")
	want(t, targets(t, s.Logs()[0]), "a", "b", "c", "new")
	must(t, s.Close())
}

func FuzzFrames(f *testing.F) {
	frame := Frame{Host: "h", After: chain.Link{Next: 1}, Marks: map[string][]byte{"a": {1}}}
	f.Add(frame.append([]byte("junk ALS"), 1))
	f.Fuzz(func(t *testing.T, data []byte) {
		// Whatever comes before it, an intact frame is found.
		data = frame.append(slices.Clip(data), 1)
		reader := frameReader{file: bytes.NewReader(data), logID: 1}
		for reader.offset < int64(len(data)) {
			if _, err := reader.next(int64(len(data))); err != nil {
				t.Fatal(err)
			}
		}
	})
}

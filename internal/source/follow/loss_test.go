package follow_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

func (h *host) countEntries() int {
	return bytes.Count(h.Journalctl("-ojson", "--output-fields=X"), []byte("\n"))
}

// caughtUp returns a spool that has all that is there, and whose follower has stopped.
func (h *host) caughtUp() *spool {
	sink := new(spool)
	stop := start(h.t, h.options(), sink)
	h.send(20)
	h.Sync()
	h.sendAs(1000, 5)
	h.finish(sink)
	stop()
	return sink
}

func awaitLost(t *testing.T, sink *spool, reason string, want int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := sink.state().lost(reason); got < uint64(want) {
			return fmt.Errorf("%d entries are reported as %s, want %d", got, reason, want)
		}
		return nil
	})
}

func TestVacuumedEntriesAreCounted(t *testing.T) {
	for name, c := range map[string]struct {
		options journald.Options
		meddle  func(*host)
	}{
		"system":        {meddle: func(h *host) { h.send(100) }},
		"volatile":      {journald.Options{Storage: "volatile"}, func(h *host) { h.send(100) }},
		"with users":    {meddle: func(h *host) { h.sendAs(1000, 30); h.sendAs(1001, 7); h.send(50) }},
		"user last":     {meddle: func(h *host) { h.send(50); h.Sync(); h.sendAs(1000, 30) }},
		"journald dies": {meddle: func(h *host) { h.send(50); h.Sync(); h.Kill(); h.Restart(); h.send(20) }},
	} {
		for _, idle := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s, idle %v", name, idle), func(t *testing.T) {
				h := newHost(t, c.options)
				sink := h.caughtUp()
				taken := len(sink.messages)
				c.meddle(h)
				h.Sync()
				h.Rotate()
				written := h.countEntries()
				h.Vacuum()
				want := written - h.countEntries() - taken
				before, after := ours(sink.messages), len(h.sent)
				if !idle {
					h.send(10)
					h.Sync()
				}
				stop := start(t, h.options(), sink)
				awaitLost(t, sink, source.LossVacuumed, want)
				h.finish(sink)
				stop()
				start(t, h.options(), sink)
				got := h.finish(sink)
				if got.lost(source.LossVacuumed) != uint64(want) || len(got.losses) != 1 {
					t.Errorf("losses %v, want one of %d entries", got.losses, want)
				}
				wantMessages(t, ours(got.messages), append(before, h.sent[after:]...))
			})
		}
	}
}

func TestOneVacuumedUserJournalIsOneLoss(t *testing.T) {
	h := newHost(t, journald.Options{})
	sink := h.caughtUp()
	for range 3 {
		h.sendAs(1001, 4)
		h.send(2)
		h.Sync()
	}
	h.Rotate()
	must(t, os.Remove(h.archive("user-1001@*")))
	start(t, h.options(), sink)
	if got := h.finish(sink); len(got.losses) != 1 || got.lost(source.LossVacuumed) != 12 {
		t.Errorf("losses %v, want one of 12 entries", got.losses)
	}
}

// archive returns the last file that matches.
func (h *host) archive(pattern string) string {
	paths, _ := filepath.Glob(filepath.Join(h.VarDir, h.MachineID, pattern))
	if len(paths) == 0 {
		h.t.Fatalf("no file matches %s", pattern)
	}
	return paths[len(paths)-1]
}

func TestWhatWasGoneBeforeTheFirstStartIsNoLoss(t *testing.T) {
	h := newHost(t, journald.Options{})
	h.send(20)
	h.Sync()
	h.sendAs(1000, 5)
	h.Rotate()
	h.Vacuum()
	h.send(5)
	sink := new(spool)
	start(t, h.options(), sink)
	wantExactly(t, h.finish(sink), h.sent[25:])
}

func TestOnlyNewAfterAVacuumIsNoLoss(t *testing.T) {
	h := newHost(t, journald.Options{})
	h.send(20)
	h.Sync()
	h.Rotate()
	h.Vacuum()
	options, sink := h.options(), new(spool)
	options.OnlyNew = true
	start(t, options, sink)
	wantExactly(t, h.finish(sink), h.sent[20:])
}

func TestJournalIsWipedWhileStopped(t *testing.T) {
	for _, storage := range []string{"persistent", "volatile"} {
		t.Run(storage, func(t *testing.T) {
			h := newHost(t, journald.Options{Storage: storage})
			sink := h.caughtUp()
			h.Send("MESSAGE=evidence")
			h.Stop()
			for _, path := range h.Files() {
				must(t, os.Remove(path))
			}
			h.Restart()
			for range 2 {
				stop := start(t, h.options(), sink)
				h.finish(sink)
				stop()
			}
			got := sink.state()
			if len(got.losses) != 1 || got.losses[0].Reason != source.LossVacuumed {
				t.Errorf("losses %v, want one", got.losses)
			}
			wantMessages(t, ours(got.messages), h.sent)
		})
	}
}

// The follower is held in the middle of a file, and never sees the two after it.
func TestVacuumWhileTheSpoolIsFull(t *testing.T) {
	h := newHost(t, journald.Options{})
	h.send(3000)
	h.Sync()
	sink, held, resume := new(spool), make(chan struct{}), make(chan struct{})
	release := sync.OnceFunc(func() { close(resume) })
	defer release()
	sink.onEntries = sync.OnceFunc(func() { close(held); <-resume })
	start(t, h.options(), sink)
	<-held
	written := 0
	for range 3 {
		h.send(100)
		h.Sync()
		h.Rotate()
		written += h.countEntries()
		h.Vacuum()
		written -= h.countEntries()
	}
	release()
	got := h.finish(sink)
	if taken := ours(got.messages); slices.Contains(got.messages, "") || len(taken) == 1 {
		t.Errorf("took %d entries, or some without their fields", len(taken))
	}
	if i := slices.IndexFunc(got.losses, func(l source.Loss) bool { return l.Reason != source.LossVacuumed }); i >= 0 {
		t.Errorf("loss %v", got.losses[i])
	}
	if want := written + h.countEntries(); len(got.messages)+int(got.lost(source.LossVacuumed)) != want {
		t.Errorf("took %d entries and lost %v, want %d in all", len(got.messages), got.losses, want)
	}
	h.awaitNoDeletedFileOpen()
}

func (h *host) awaitNoDeletedFileOpen() {
	h.t.Helper()
	testenv.Eventually(h.t, func() error {
		links, _ := filepath.Glob("/proc/self/fd/*")
		for _, link := range links {
			if target, _ := os.Readlink(link); strings.HasPrefix(target, h.VarDir) && strings.HasSuffix(target, "(deleted)") {
				return fmt.Errorf("%s is still open", target)
			}
		}
		return nil
	})
}

func TestActiveFileIsDeleted(t *testing.T) {
	h := newHost(t, journald.Options{})
	sink := new(spool)
	start(t, h.options(), sink)
	h.finish(sink)
	must(t, os.Remove(h.archive("system.journal")))
	h.send(20) // journald has not noticed yet
	h.Sync()
	h.Rotate()
	wantExactly(t, h.finish(sink), h.sent)
	h.awaitNoDeletedFileOpen()
}

func TestDamagedFileIsReportedOnce(t *testing.T) {
	h := newHost(t, journald.Options{})
	sink := h.caughtUp()
	h.Rotate()
	first := len(h.sent)
	h.send(100)
	h.Sync()
	h.Rotate()
	h.Stop()
	// Wipe from the 10th message to the 20th, and cut the file at the 90th.
	path := h.archive("system@*")
	data := read(t, path)
	at := func(n int) int { return bytes.Index(data, []byte("MESSAGE="+h.sent[first+n])) }
	data = data[:at(90)]
	clear(data[at(10):at(20)])
	must(t, os.WriteFile(path, data, 0o600))
	must(t, os.WriteFile(filepath.Join(filepath.Dir(path), "system@00-00.journal~"), make([]byte, 4096), 0o600))
	h.Restart()
	for range 2 {
		stop := start(t, h.options(), sink)
		h.finish(sink)
		stop()
	}
	got := sink.state()
	if got.lost(source.LossUnreadable) != 20 || got.lost(source.LossVacuumed) != 0 {
		t.Errorf("losses %v, want 20 unreadable entries", got.losses)
	}
	if count := strings.Count(fmt.Sprint(got.losses), "not a journal file"); count != 1 {
		t.Errorf("the file without a header is reported %d times", count)
	}
	// The 20th is taken too, without its message.
	wantMessages(t, ours(got.messages), slices.Concat(h.sent[:first+10], h.sent[first+21:first+90], h.sent[first+100:]))
}

func TestEntryTooLargeForAnEvent(t *testing.T) {
	h := newHost(t, journald.Options{})
	sink := new(spool)
	start(t, h.options(), sink)
	sender, err := journal.DialNative(h.Socket)
	must(t, err)
	defer sender.Close()
	must(t, sender.Send(events.Field{Name: "MESSAGE", Value: "fits"}, events.Field{Name: "CORE", Value: strings.Repeat("x", 1<<20)}))
	must(t, sender.Send(events.Field{Name: "MESSAGE", Value: "huge"}, events.Field{Name: "CORE", Value: strings.Repeat("x", 17<<20)}))
	got := sink.await(t, "huge")
	if !slices.Contains(got.messages, "fits") || len(got.losses) != 1 || !strings.Contains(got.losses[0].Detail, got.cursors[slices.Index(got.messages, "huge")]) {
		t.Errorf("took %q with the losses %v", got.messages, got.losses)
	}
}

// TestPowerCut puts an older image of the file back, as a disk that had not
// kept the last writes would. journald then gives the same seqnums out again.
func TestPowerCut(t *testing.T) {
	h := newHost(t, journald.Options{})
	sink := new(spool)
	stop := start(t, h.options(), sink)
	h.finish(sink)
	h.Sync()
	path := h.archive("system.journal")
	onDisk := read(t, path)
	onDisk[16] = byte(journal.StateOnline)
	h.send(50)
	h.finish(sink)
	stop()
	h.Kill()
	must(t, os.WriteFile(path, onDisk, 0o600))
	h.Restart()
	h.send(10)
	start(t, h.options(), sink)
	wantExactly(t, h.finish(sink), h.sent)
}

// TestClockSetBack moves what journald has written an hour into the future,
// which is what it finds when the clock has been set back.
func TestClockSetBack(t *testing.T) {
	for name, reboot := range map[string]bool{"same boot": false, "across a reboot": true} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t, journald.Options{})
			h.send(2000)
			h.Sync()
			h.sendAs(1000, 5)
			h.send(5)
			h.Sync()
			h.Stop()
			for _, path := range h.Files() {
				postdate(t, path, reboot)
			}
			sink := new(spool)
			stop := start(t, h.options(), sink)
			sink.await(t, h.sent[len(h.sent)-1])
			h.Restart()
			h.send(5)
			h.Sync()
			h.sendAs(1000, 5)
			wantExactly(t, h.finish(sink), h.sent)
			stop()
			// The first position comes before any entry.
			for _, commit := range sink.commits[1:] {
				resumed := commit.resume()
				stop := start(t, h.options(), resumed)
				wantExactly(t, h.finish(resumed), h.sent)
				stop()
			}
		})
	}
}

func postdate(t *testing.T, path string, otherBoot bool) {
	data := read(t, path)
	reader, err := journal.Open(path)
	must(t, err)
	defer reader.Close()
	add := func(offset uint64) {
		binary.LittleEndian.PutUint64(data[offset:], binary.LittleEndian.Uint64(data[offset:])+3600e6)
	}
	var bootChange byte
	if otherBoot {
		bootChange = 1
	}
	add(184)
	add(192)
	data[56] ^= bootChange
	for object, err := range reader.Objects() {
		if must(t, err); object.Type == journal.ObjectEntry {
			add(object.Offset + 24)
			data[object.Offset+40] ^= bootChange
		}
	}
	must(t, os.WriteFile(path, data, 0o600))
}

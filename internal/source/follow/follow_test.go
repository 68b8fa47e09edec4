package follow_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/source/follow"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
)

var smallFiles = []string{"SystemMaxFileSize=512K", "RuntimeMaxFileSize=512K", "SystemMaxFiles=1000", "RuntimeMaxFiles=1000"}

func TestRotationUnderLoad(t *testing.T) {
	for name, options := range map[string]journald.Options{
		"compact": {Conf: smallFiles},
		"regular": {Conf: smallFiles, Regular: true, UnkeyedHash: true},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t, options)
			steady, killed := new(spool), &spool{dieAfter: 3}
			start(t, h.options(), steady)
			start(t, h.options(), killed)
			for round := range 4 {
				h.send(2500)
				h.Rotate()
				h.sendAs(1000+round%2, 50)
			}
			wantExactly(t, h.finish(steady), h.sent)
			wantExactly(t, h.finish(killed), h.sent)
			if files := h.Files(); len(files) < 15 {
				t.Errorf("journald made only %d files, so it did not rotate by size", len(files))
			}
			if size := len(steady.state().position); size > 400 {
				t.Errorf("the position has %d bytes", size)
			}
		})
	}
}

// sendWide sends entries so wide that files fill up while journald indexes one,
// which it then writes to the next file again.
func (h *host) sendWide(count int) {
	var wide strings.Builder
	for i := range 100 {
		fmt.Fprintf(&wide, "F%d=1\n", i)
	}
	var datagrams []string
	for range count {
		h.sent = append(h.sent, fmt.Sprint("n", len(h.sent)))
		datagrams = append(datagrams, "MESSAGE="+h.sent[len(h.sent)-1]+"\n"+wide.String())
	}
	h.Send(datagrams...)
	h.Sync()
}

func TestEntryThatJournaldWroteTwice(t *testing.T) {
	h := newHost(t, journald.Options{VolatileFirst: true, Conf: smallFiles})
	steady, killed := new(spool), &spool{dieAfter: 3}
	start(t, h.options(), steady)
	start(t, h.options(), killed)
	h.sendWide(800)
	h.finish(steady)
	h.finish(killed)
	h.Flush()
	h.sendWide(800)
	wantExactly(t, h.finish(steady), h.sent)
	wantExactly(t, h.finish(killed), h.sent)
	if len(ours(strings.Fields(string(h.Journalctl("-ocat"))))) == len(h.sent) {
		t.Skip("this journald wrote no entry twice")
	}
}

func TestIdenticalLinesAreAllTakenAcrossRotations(t *testing.T) {
	h := newHost(t, journald.Options{Conf: smallFiles})
	sink := new(spool)
	start(t, h.options(), sink)
	h.stream(slices.Repeat([]string{"n"}, 15000))
	wantExactly(t, h.finish(sink), h.sent)
	if files := h.Files(); len(files) < 4 {
		t.Errorf("journald made only %d files", len(files))
	}
}

func TestUsersWritingAtOnce(t *testing.T) {
	h := newHost(t, journald.Options{Conf: smallFiles})
	testenv.NeedProgram(t, "setpriv")
	sink := &spool{dieAfter: 4}
	start(t, h.options(), sink)
	script := `for u in 0 1001 1002 1003; do
		seq -f "n$u-%g" 1500 | setpriv --reuid $u --regid $u --clear-groups logger --socket /run/systemd/journal/dev-log &
	done; wait`
	must(t, h.Command("sh", "-c", script).Run())
	for _, user := range []int{0, 1001, 1002, 1003} {
		for i := range 1500 {
			h.sent = append(h.sent, fmt.Sprintf("n%d-%d", user, i+1))
		}
	}
	got := h.finish(sink)
	got.messages = slices.Sorted(slices.Values(got.messages))
	wantExactly(t, got, slices.Sorted(slices.Values(h.sent)))
	if _, err := os.Stat(filepath.Join(h.VarDir, h.MachineID, "user-1003.journal")); err != nil {
		t.Error(err)
	}
}

// TestResumeFromEveryPosition lets a journald go through its whole life, and
// then resumes from each position that was committed on the way.
func TestResumeFromEveryPosition(t *testing.T) {
	h := newHost(t, journald.Options{VolatileFirst: true, Conf: smallFiles})
	sink := new(spool)
	stop := start(t, h.options(), sink)
	killAndRestart := func() { h.Kill(); h.Restart() }
	for _, step := range []func(){
		h.Rotate, killAndRestart, h.Flush, h.Restart, killAndRestart, h.Rotate, h.Relinquish, h.Flush, h.Restart,
	} {
		h.send(150)
		h.Sync()
		h.sendAs(1000, 5)
		sink.await(t, h.sent[len(h.sent)-1])
		step()
	}
	want := h.finish(sink)
	stop()
	wantExactly(t, want, h.sent)
	wantMessages(t, want.messages, strings.Split(strings.TrimSpace(string(h.Journalctl("-ocat"))), "\n"))
	for _, commit := range append(sink.commits, committed{}) {
		resumed := commit.resume()
		stop := start(t, h.options(), resumed)
		got := resumed.await(t, h.sent[len(h.sent)-1])
		stop()
		wantExactly(t, got, h.sent)
		wantMessages(t, got.messages, want.messages)
	}
}

func TestFlushUnderLoad(t *testing.T) {
	h := newHost(t, journald.Options{VolatileFirst: true, Conf: smallFiles})
	steady, killed := new(spool), &spool{dieAfter: 3}
	start(t, h.options(), steady)
	start(t, h.options(), killed)
	h.send(300)
	h.Rotate()
	h.send(300)
	flush := h.Command("journalctl", "--flush")
	must(t, flush.Start())
	h.send(3000)
	must(t, flush.Wait())
	wantExactly(t, h.finish(steady), h.sent)
	wantExactly(t, h.finish(killed), h.sent)
}

func TestFlushWhileStoppedAmongEntriesOfOneTime(t *testing.T) {
	h := newHost(t, journald.Options{VolatileFirst: true})
	h.stream(slices.Repeat([]string{"n"}, 4000))
	sink := new(spool)
	stop := start(t, h.options(), sink)
	h.finish(sink)
	stop()
	h.Flush()
	if len(sink.commits) < 4 {
		t.Fatalf("only %d positions", len(sink.commits))
	}
	for _, commit := range sink.commits {
		resumed := commit.resume()
		stop := start(t, h.options(), resumed)
		wantExactly(t, h.finish(resumed), h.sent)
		stop()
	}
}

func TestJournaldKilledUnderLoad(t *testing.T) {
	h := newHost(t, journald.Options{})
	sink := new(spool)
	start(t, h.options(), sink)
	for range 4 {
		h.send(1000)
		h.Kill() // with datagrams still in its queue
		h.Restart()
	}
	got := h.finish(sink)
	taken := ours(got.messages)
	if len(got.losses) > 0 || len(slices.Compact(slices.Sorted(slices.Values(taken)))) != len(taken) {
		t.Errorf("entries were repeated, or losses made up: %v", got.losses)
	}
	// A killed journald may leave a whole entry that it had not yet listed, which journalctl misses.
	shown := ours(strings.Split(string(h.Journalctl("-ocat")), "\n"))
	wantMessages(t, slices.DeleteFunc(taken, func(m string) bool { return !slices.Contains(shown, m) }), shown)
}

func TestOnlyNew(t *testing.T) {
	h := newHost(t, journald.Options{VolatileFirst: true})
	h.send(10)
	h.Sync()
	h.Rotate()
	h.send(10)
	h.Sync()
	options, sink := h.options(), new(spool)
	options.OnlyNew = true
	start(t, options, sink)()
	// Written while it is stopped, and flushed together with the old ones.
	h.send(10)
	h.Sync()
	h.Flush()
	start(t, options, sink)
	wantExactly(t, h.finish(sink), h.sent[20:])
}

func TestFolderThatAppearsLaterAndMoves(t *testing.T) {
	h := newHost(t, journald.Options{})
	first, second, sink := filepath.Join(t.TempDir(), "a"), filepath.Join(t.TempDir(), "b"), new(spool)
	stop := start(t, follow.Options{Dirs: []string{first}, Poll: 20 * time.Millisecond}, sink)
	h.send(10)
	must(t, os.Symlink(h.VarDir, first))
	h.finish(sink)
	stop()
	must(t, os.Symlink(h.VarDir, second))
	start(t, follow.Options{Dirs: []string{second, h.VarDir, filepath.Join(h.VarDir, h.MachineID)}}, sink)
	wantExactly(t, h.finish(sink), h.sent)
}

func TestCopiedFilesAddNothing(t *testing.T) {
	h := newHost(t, journald.Options{})
	sink := new(spool)
	stop := start(t, h.options(), sink)
	h.send(10)
	h.finish(sink)
	active := filepath.Join(h.VarDir, h.MachineID, "system.journal")
	must(t, os.WriteFile(filepath.Join(filepath.Dir(active), "backup.journal"), read(t, active), 0o600))
	h.finish(sink)
	for range 2 {
		stop()
		stop = start(t, h.options(), sink)
		h.finish(sink)
		h.Rotate()
		h.finish(sink)
	}
	wantExactly(t, sink.state(), h.sent)
}

func read(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return data
}

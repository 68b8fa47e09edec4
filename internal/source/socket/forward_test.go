package socket

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/internal/testenv/sourcetest"
	"github.com/auditline/auditline/internal/workload"
	"github.com/auditline/auditline/pkg/events"
)

// awaitForwarding waits until count entries have been passed on or given up.
func (c *collector) awaitForwarding(t *testing.T, count int) (dropped int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		dropped = counted(t, c.metrics.notForwarded)
		if passed := counted(t, c.metrics.forwarded); passed+dropped != count {
			return fmt.Errorf("%d forwarded and %d dropped of %d", passed, dropped, count)
		}
		return nil
	})
	return dropped
}

// followed returns what a follower of the journal would keep of entries.
func (c *collector) followed(t *testing.T, entries []source.Entry) []source.Entry {
	t.Helper()
	var kept sourcetest.Sink
	sink := c.SkipForwarded(&kept)
	for one := range slices.Chunk(entries, 1) {
		must(t, sink.Take(t.Context(), source.Delivery{Entries: one, Source: "journal", Position: []byte("end")}))
	}
	if string(sink.Position("journal")) != "end" {
		t.Error("the follower's position was not stored")
	}
	return kept.Entries()
}

func TestForwardedEntriesShowTheirSendersAndAreTakenOnce(t *testing.T) {
	j := journald.Start(t, journald.Options{})
	options := Options{Forward: j.Socket, ForwardKeyFile: filepath.Join(t.TempDir(), "key")}
	c := listen(t, options)
	gone := startSender(t, []string{c.Path()})
	gone.do(t, "gone")
	gone.exit()
	c.run(t)
	running := startSender(t, []string{c.Path()}, "marker")
	running.do(t, "running")
	w := connect(t, c.Path())
	w.sendAs(t, &unix.Ucred{Pid: int32(os.Getpid()), Uid: 1234, Gid: 5678}, "MESSAGE=user\nTAG=b\nTAG=a\nTAG=b\n")
	w.send(t, "", memfd(t, fmt.Sprintf("MESSAGE=large\nOBJECT_PID=%d\nA=%s\n", os.Getpid(), strings.Repeat("x", 1<<20)), allSeals))
	c.awaitForwarding(t, 4)
	j.Send("MESSAGE=direct\n")

	entries := exported(j)
	if got := sourcetest.Values(entries, "MESSAGE"); !slices.Equal(got, []string{"gone", "running", "user", "large", "direct"}) {
		t.Fatalf("journalctl shows %q", got)
	}
	if !strings.Contains(sourcetest.Value(entries[0], markField), fmt.Sprintf(" pid=%d ", gone.Process.Pid)) ||
		!strings.HasSuffix(sourcetest.Value(entries[1], "_CMDLINE"), " marker") ||
		sourcetest.Value(entries[2], "_UID") != "1234" || sourcetest.Value(entries[2], "_GID") != "5678" {
		t.Errorf("the senders were not kept: %v", entries[:3])
	}
	c.stop()
	if got := sourcetest.Values(listen(t, options).followed(t, entries), "MESSAGE"); !slices.Equal(got, []string{"direct"}) {
		t.Errorf("after a restart, following the journal takes %q", got)
	}
	if got := listen(t, Options{}).followed(t, entries); len(got) != len(entries) {
		t.Errorf("a collector with another key takes %d of %d", len(got), len(entries))
	}
}

func TestCopiedMarkHidesNothing(t *testing.T) {
	j := journald.Start(t, journald.Options{})
	c := listen(t, Options{Forward: j.Socket}).run(t)
	must(t, sendMessage(c.Path(), "original"))
	c.awaitForwarding(t, 1)
	mark := markField + "=" + sourcetest.Value(exported(j)[0], markField) + "\n"
	w := connect(t, j.Socket)
	w.send(t, mark+"MESSAGE=other\n")
	w.send(t, mark+"MESSAGE=original\nMORE=1\n")
	w.sendAs(t, &unix.Ucred{Pid: int32(os.Getpid()), Uid: 1234}, mark+"MESSAGE=original\n")
	w.send(t, mark+"MESSAGE=original\n")
	entries := exported(j)
	if kept := c.followed(t, entries); len(entries) != 5 || len(kept) != 4 {
		t.Errorf("of %d entries, %d are kept; want all but the first", len(entries), len(kept))
	}
	// A follower that has just started has not seen the original.
	if kept := c.followed(t, entries[1:4]); len(kept) != 3 {
		t.Errorf("%d of 3 altered copies are kept", len(kept))
	}
	late := entries[4]
	at := slices.IndexFunc(late.Fields, func(f events.Field) bool { return f.Name == "_SOURCE_REALTIME_TIMESTAMP" })
	sent, _ := strconv.ParseInt(late.Fields[at].Value, 10, 64)
	late.Fields[at].Value = fmt.Sprint(sent + markLifetime + 1)
	if len(c.followed(t, []source.Entry{late})) != 1 {
		t.Error("an old mark still hides an entry")
	}
	// On the collector's own socket, a mark is a field like any other.
	connect(t, c.Path()).send(t, mark+"MESSAGE=original\n")
	c.Await(t, 2)
}

func TestStalledJournaldDoesNotHoldUpIntake(t *testing.T) {
	const count = 2 * forwardEntries
	j := journald.Start(t, journald.Options{})
	c := listen(t, Options{Forward: j.Socket}).run(t)
	must(t, syscall.Kill(j.PID(), syscall.SIGSTOP))
	_, err := workload.Send(t.Context(), c.Path(), workload.Datagrams(workload.Varied(1), count))
	must(t, err)
	c.Await(t, count)
	must(t, syscall.Kill(j.PID(), syscall.SIGCONT))
	dropped := c.awaitForwarding(t, count)
	entries := exported(j)
	if dropped == 0 || len(entries) != count-dropped || len(c.Losses()) > 0 {
		t.Errorf("journald has %d of %d, %d were dropped, losses: %v", len(entries), count, dropped, c.Losses())
	}
	if twice := c.followed(t, entries); len(twice) > 0 {
		t.Errorf("%d entries would be taken twice, such as %q", len(twice), twice[0].Fields)
	}
}

func TestForwardingOutlastsJournaldsRestart(t *testing.T) {
	j := journald.Start(t, journald.Options{})
	c := listen(t, Options{Forward: j.Socket}).run(t)
	must(t, sendMessage(c.Path(), "before"))
	c.awaitForwarding(t, 1)
	j.Sync()
	j.Stop()
	must(t, sendMessage(c.Path(), "while away"))
	c.Await(t, 2)
	j.Restart()
	c.awaitForwarding(t, 2)
	if got := sourcetest.Values(exported(j), "MESSAGE"); !slices.Equal(got, []string{"before", "while away"}) {
		t.Errorf("journalctl shows %q", got)
	}
}

func TestStopGivesUpOnAnAbsentJournald(t *testing.T) {
	t.Parallel()
	c := listen(t, Options{Forward: filepath.Join(t.TempDir(), "absent")}).run(t)
	must(t, sendMessage(c.Path(), "hello"))
	c.stop()
	if dropped := c.awaitForwarding(t, 1); dropped != 1 || len(c.Entries()) != 1 {
		t.Errorf("%d dropped, %d entries", dropped, len(c.Entries()))
	}
}

func TestMarkOfVersion1IsKnown(t *testing.T) {
	data, err := os.ReadFile("testdata/forwarded-v1.txt")
	must(t, err)
	var entry source.Entry
	for line := range strings.Lines(string(data)) {
		name, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "=")
		entry.Fields = append(entry.Fields, events.Field{Name: name, Value: value})
	}
	if kept := listen(t, Options{ForwardKeyFile: "testdata/forward-v1.key"}).followed(t, []source.Entry{entry}); len(kept) > 0 {
		t.Error("the entry would be taken twice")
	}
}

func counted(t *testing.T, counter prometheus.Counter) int {
	var metric dto.Metric
	must(t, counter.Write(&metric))
	return int(metric.GetCounter().GetValue())
}

func TestUnprivilegedCollectorForwardsInItsOwnName(t *testing.T) {
	j, held := journald.Start(t, journald.Options{}), listen(t, Options{})
	must(t, sendMessage(held.Path(), "hello"))
	// The other user cannot reach the test binary by its path.
	self, err := os.Open("/proc/self/exe")
	must(t, err)
	defer self.Close()
	cmd := exec.Command("sh", "-c", `LISTEN_PID=$$ LISTEN_FDS=1 TEST_ROLE=collector TEST_FORWARD="$0" exec /proc/self/fd/4`, j.Socket)
	cmd.ExtraFiles, cmd.Dir = []*os.File{held.endpoint.file, self}, "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1234, Gid: 1234}}
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	entries := exported(j)
	if len(entries) != 1 || sourcetest.Value(entries[0], "_UID") != "1234" ||
		!strings.Contains(sourcetest.Value(entries[0], markField), fmt.Sprintf(" pid=%d uid=0 ", os.Getpid())) {
		t.Errorf("journald has %v", entries)
	}
}

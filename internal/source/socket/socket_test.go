package socket

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/sourcetest"
	"github.com/auditline/auditline/internal/workload"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

func TestEntryIsSortedAndHasTheKernelsIdentityAndTime(t *testing.T) {
	c := listen(t, Options{})
	before := time.Now().UnixNano()
	connect(t, c.Path()).send(t, "Z=last\n_UID=4242\n_PID=1\n_HOSTNAME=other\nTAG=b\nTAG=a\nTAG=b\nA=\n")
	after := time.Now().UnixNano()
	entry := c.run(t).Await(t, 1)[0]
	if entry.Time < before || entry.Time > after {
		t.Errorf("time %d is not when it was sent, %d to %d", entry.Time, before, after)
	}
	if got := fmt.Sprint(entry.Fields[:4]); got != "[{A } {TAG b} {TAG a} {Z last}]" {
		t.Errorf("the sender's fields are %s", got)
	}
	must(t, (&events.Event{Host: "h", LogID: 1, Seq: 1, Fields: entry.Fields}).Validate())
	hostname, _ := os.Hostname()
	for name, want := range map[string]string{"_UID": strconv.Itoa(os.Getuid()), "_PID": strconv.Itoa(os.Getpid()), "_HOSTNAME": hostname} {
		if got := valueOf(entry.Fields, name); got != want {
			t.Errorf("%s is %q, want %q once", name, got, want)
		}
	}
}

func TestPaths(t *testing.T) {
	for name, tail := range map[string]string{
		"short": "s", "long folder": strings.Repeat("d", 150) + "/s", "long name": strings.Repeat("s", 200),
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), tail)
			killed := listen(t, Options{Path: path})
			if _, err := Listen(Options{Path: path}); err == nil || !strings.Contains(err.Error(), "another program listens") {
				t.Fatalf("on a live socket: %v", err)
			}
			killed.endpoint.made = nil // as after SIGKILL, the file stays
			must(t, killed.Close())

			c := listen(t, Options{Path: path}).run(t)
			if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o666 {
				t.Fatalf("socket file: %v, %v", info, err)
			}
			must(t, sendMessage(path, "hello"))
			c.Await(t, 1)
			c.stop()
			if left, _ := os.ReadDir(filepath.Dir(path)); len(left) > 0 {
				t.Errorf("left behind: %v", left)
			}
		})
	}
}

func TestListenLeavesOtherThingsAlone(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(dir+"/file", []byte("precious"), 0o600))
	stream, err := net.Listen("unix", dir+"/stream")
	must(t, err)
	defer stream.Close()
	for options, want := range map[Options]string{
		{Path: dir + "/file"}:   "not a socket",
		{Path: dir + "/stream"}: "another program listens",
		{}:                      ErrNoSocket.Error(),
		{Path: dir + "/s", Forward: dir + "/./s"}:         "own socket",
		{Path: dir + "/s", ForwardKeyFile: dir + "/file"}: "damaged",
	} {
		if _, err := Listen(options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v, want %q", options, err, want)
		}
	}
	if left, _ := os.ReadDir(dir); len(left) != 2 {
		t.Errorf("the folder holds %v", left)
	}
}

func TestStopKeepsEveryDatagramThatWasAccepted(t *testing.T) {
	datagrams := workload.Datagrams(workload.Numbered(workload.Fez(1)), 20_000)
	c := listen(t, Options{})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c.Before = func(source.Delivery) error {
		if len(c.Entries()) > 1000 {
			cancel()
		}
		return nil
	}
	accepted := make(chan int)
	go func() {
		total := 0
		for err := error(nil); err == nil; {
			var sent int
			sent, err = workload.Send(t.Context(), c.Path(), datagrams)
			total += sent
		}
		accepted <- total
	}()
	must(t, c.Run(ctx, c.Sink))
	got := sourcetest.Values(c.Entries(), workload.IndexField)
	if want := <-accepted; len(got) != want {
		t.Fatalf("took %d of the %d that the socket accepted", len(got), want)
	}
	for i, index := range got {
		if index != strconv.Itoa(i%len(datagrams)) {
			t.Fatalf("entry %d has index %s", i, index)
		}
	}
}

func TestSinksErrorEndsRun(t *testing.T) {
	c, broken := listen(t, Options{}), errors.New("broken")
	c.Before = func(source.Delivery) error { return broken }
	must(t, sendMessage(c.Path(), "hello"))
	if err := c.Run(t.Context(), c.Sink); !errors.Is(err, broken) {
		t.Fatalf("Run returned %v", err)
	}
}

func TestFloodOfBadDatagramsIsCountedInFewLosses(t *testing.T) {
	const count = 5000
	c := listen(t, Options{}).run(t)
	w, start := connect(t, c.Path()), time.Now()
	for range count {
		w.send(t, "lower=case\n")
	}
	testenv.Eventually(t, func() error {
		if c.refused() != count {
			return fmt.Errorf("losses: %v", c.Losses())
		}
		return nil
	})
	losses := c.Losses()
	if most := 2 * (1 + int(time.Since(start)/tickInterval)); len(losses) > most {
		t.Errorf("%d losses, want at most %d", len(losses), most)
	}
	if losses[0].Reason != source.LossRefused || !strings.Contains(losses[0].Detail, fmt.Sprint("pid ", os.Getpid())) {
		t.Errorf("the loss is %+v", losses[0])
	}
}

func TestLargestEntryMakesAnEventAndLargerOnesAreLosses(t *testing.T) {
	c := listen(t, Options{}).run(t)
	w := connect(t, c.Path())
	w.send(t, "A=\n")
	room := maxEntrySize - sizeOf(c.Await(t, 1)[0].Fields)
	for _, size := range []int{room, room + 1, maxPassedFile} {
		w.send(t, "", memfd(t, "BEFORE=1\n\nA="+strings.Repeat("x", size)+"\n\nAFTER=1\n", allSeals))
	}
	huge := memfd(t, "", 0)
	must(t, huge.Truncate(1<<40))
	_, err := unix.FcntlInt(huge.Fd(), unix.F_ADD_SEALS, allSeals)
	must(t, err)
	w.send(t, "", huge)
	c.stop()
	var firsts []string
	for _, entry := range c.Entries() {
		firsts = append(firsts, entry.Fields[0].Name)
	}
	if !slices.Equal(firsts, []string{"A", "BEFORE", "A", "AFTER", "BEFORE", "AFTER"}) || c.refused() != 3 {
		t.Fatalf("entries %v, losses %v", firsts, c.Losses())
	}
	longest := strings.Repeat("s", events.MaxSummarySize)
	event := events.Event{
		Host: longest[:events.MaxHostSize], LogID: events.MaxLogID, Seq: events.MaxSeq, Time: c.Entries()[2].Time,
		Actor: longest, Action: longest, Target: longest, Fields: c.Entries()[2].Fields,
	}
	_, err = event.Append(nil)
	must(t, err)
}

func openDescriptors(t *testing.T) int {
	open, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	return len(open)
}

// lingering returns a connection whose last close blocks, as it has unsent data.
func lingering(t *testing.T) *os.File {
	server, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = server.Close() })
	conn, err := net.DialTCP("tcp", nil, server.Addr().(*net.TCPAddr))
	must(t, err)
	defer conn.Close()
	file, err := conn.File()
	must(t, err)
	for err == nil {
		err = unix.Sendto(int(file.Fd()), make([]byte, 1<<20), unix.MSG_DONTWAIT, nil)
	}
	must(t, conn.SetLinger(600))
	return file
}

func TestPassedDescriptorsNeitherHangNorLeak(t *testing.T) {
	c := listen(t, Options{})
	w := connect(t, c.Path())
	slow := lingering(t)
	w.send(t, "", slow)
	must(t, slow.Close())

	fifoPath := filepath.Join(t.TempDir(), "fifo")
	must(t, unix.Mkfifo(fifoPath, 0o600))
	sealed := memfd(t, "A=1\n", allSeals)
	refused := []*os.File{memfd(t, "", allSeals)}
	for path, mode := range map[string]int{fifoPath: os.O_RDWR, "/dev/zero": os.O_RDONLY, fmt.Sprint("/proc/self/fd/", tempFile(t, "/tmp", "A=1\n").Fd()): os.O_WRONLY} {
		file, err := os.OpenFile(path, mode, 0)
		must(t, err)
		defer file.Close()
		refused = append(refused, file)
	}
	before := openDescriptors(t)
	c.run(t)
	const rounds = 50
	for range rounds {
		for _, file := range refused {
			w.send(t, "", file)
		}
		w.send(t, "", slices.Repeat([]*os.File{sealed}, 253)...)
		w.send(t, "", sealed)
	}
	c.Await(t, rounds)
	testenv.Eventually(t, func() error {
		if now, want := openDescriptors(t), uint64(1+rounds*(len(refused)+1)); now > before || c.refused() != want {
			return fmt.Errorf("%d descriptors, %d before; %d refused, want %d", now, before, c.refused(), want)
		}
		return nil
	})
}

func TestSocketActivation(t *testing.T) {
	self, err := os.Executable()
	must(t, err)
	path := filepath.Join(t.TempDir(), "activated")
	var output strings.Builder
	cmd := exec.Command(testenv.NeedProgram(t, "systemd-socket-activate"), "--datagram", "--listen", path, "--setenv", "TEST_ROLE=collector", self)
	cmd.Stdout = &output
	must(t, cmd.Start())
	defer func() { _ = cmd.Process.Kill() }()
	testenv.Eventually(t, func() error { return sendMessage(path, "first") })
	must(t, cmd.Wait())
	// This socket did not ask for credentials, and none must be made up.
	if output.String() != "activated first uid=\n" {
		t.Errorf("the collector printed %q", &output)
	}
}

func TestInheritedSocketQueuesBetweenTwoRuns(t *testing.T) {
	self, err := os.Executable()
	must(t, err)
	held := listen(t, Options{})
	for _, message := range []string{"first", "second"} {
		must(t, sendMessage(held.Path(), message))
		cmd := exec.Command("sh", "-c", `LISTEN_PID=$$ LISTEN_FDS=1 TEST_ROLE=collector exec "$0"`, self)
		cmd.ExtraFiles = []*os.File{held.endpoint.file}
		output, err := cmd.CombinedOutput()
		if want := fmt.Sprintf("s %s uid=%d\n", message, os.Getuid()); err != nil || string(output) != want {
			t.Fatalf("the collector printed %q, want %q: %v", output, want, err)
		}
	}
}

func FuzzCanonical(f *testing.F) {
	f.Add("B=1\nA=2\nB=1\nB=0\n")
	f.Add(strings.Repeat("B=1\nA=2\nB=2\n", 20))
	f.Fuzz(func(t *testing.T, data string) {
		var decoder journal.NativeDecoder
		decoder.Reset(data)
		fields, _ := decoder.Next(nil)
		var want []events.Field
		for _, field := range fields {
			if !slices.Contains(want, field) {
				want = append(want, field)
			}
		}
		events.SortFields(want)
		if got := canonical(fields); !slices.Equal(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}

package bench

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/procs"
)

// pollInterval is the resolution of a timed wait. Each poll costs the other side about a millisecond.
const pollInterval = 20 * time.Millisecond

// process is one of our programs, with its metrics on loopback.
type process struct {
	*procs.Process
	name, monitor string
	env, command  []string
}

// start returns once the program is ready.
func start(t *testing.T, name string, env []string, command ...string) *process {
	p := &process{name: name, monitor: procs.FreeAddr(t), env: env, command: command}
	p.launch(t)
	return p
}

func (p *process) launch(t *testing.T) {
	p.Process = spawn(t, append([]string{"AUDITLINE_METRICS_ADDR=" + p.monitor}, p.env...), p.command...)
	await(t, p.name+" is ready", 1, func() (int, error) {
		if p.Ended() {
			t.Fatalf("%s has ended", p.name)
		}
		_, err := procs.Get(p.monitor, "/readyz")
		return 1, err
	})
}

// spawn starts a program that does not outlive an interrupted benchmark.
func spawn(t *testing.T, env []string, command ...string) *procs.Process {
	cmd := procs.Command(t, env, command[0], command[1:]...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return procs.Start(t, cmd)
}

func (p *process) metric(t *testing.T, series string) float64 {
	t.Helper()
	value, err := procs.Metric(p.monitor, series)
	must(t, err)
	return value
}

// awaitMetric waits until a series has reached want.
func (p *process) awaitMetric(t *testing.T, series string, want int) {
	t.Helper()
	await(t, p.name+" shows "+series, want, func() (int, error) {
		value, err := procs.Metric(p.monitor, series)
		return int(value), err
	})
}

func (p *process) awaitSink(t *testing.T, sink string, want int) {
	t.Helper()
	p.awaitMetric(t, fmt.Sprintf("auditline_sink_events_total{sink=%q}", sink), want)
}

// await polls at a steady pace until count reaches want, for as long as it keeps rising.
func await(t *testing.T, what string, want int, count func() (int, error)) {
	t.Helper()
	for best, moved := 0, time.Now(); ; time.Sleep(pollInterval) {
		found, err := count()
		switch {
		case err == nil && found >= want:
			return
		case err == nil && found > best:
			best, moved = found, time.Now()
		case time.Since(moved) > testenv.Patience:
			t.Fatalf("waiting until %s: stuck at %d of %d (last error: %v)", what, best, want, err)
		}
	}
}

// background runs work until it ends or the returned function is called, which waits for it.
func background(t *testing.T, work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return stop
}

// profile saves CPU profiles until stop is called, if they were asked for. The
// server needs their length beforehand, so they are short ones for pprof to merge.
func (b *bench) profile(t *testing.T, label string, processes ...*process) (stop func()) {
	if b.profiles == "" {
		return func() {}
	}
	return background(t, func(ctx context.Context) {
		var each sync.WaitGroup
		for _, p := range processes {
			each.Go(func() {
				for ctx.Err() == nil {
					name := strings.ReplaceAll(fmt.Sprintf("%s-%s-%d.pprof", label, p.name, time.Now().UnixMilli()), " ", "-")
					data, err := procs.Get(p.monitor, "/debug/pprof/profile?seconds=1")
					if err == nil {
						err = os.WriteFile(filepath.Join(b.profiles, name), []byte(data), 0o644)
					}
					if err != nil {
						t.Errorf("profile %s: %v", p.name, err)
						return
					}
				}
			})
		}
		each.Wait()
	})
}

// procField returns what follows "name:" in a file of /proc.
func procField(path, name string) (string, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	for line := range strings.Lines(string(text)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == name {
			return strings.TrimSpace(value), nil
		}
	}
	return "", fmt.Errorf("%s has no %s", path, name)
}

func procNumber(path, name string) (float64, error) {
	value, err := procField(path, name)
	if err != nil {
		return 0, err
	}
	return strconv.ParseFloat(strings.TrimSuffix(value, " kB"), 64)
}

// peakMiB returns the most resident memory that a process has had.
func peakMiB(t *testing.T, pid int) float64 {
	kib, err := procNumber(fmt.Sprintf("/proc/%d/status", pid), "VmHWM")
	must(t, err)
	return kib / (1 << 10)
}

// readMiB returns what a process has read from files and sockets, cached or not.
func readMiB(t *testing.T, pid int) float64 {
	size, err := procNumber(fmt.Sprintf("/proc/%d/io", pid), "rchar")
	must(t, err)
	return size / (1 << 20)
}

// cpuSeconds returns a process's user and system time. It is the sum that
// /proc/PID/stat shows, without the rounding to ticks that would hide an idle one's.
func cpuSeconds(t *testing.T, pid int) float64 {
	// This is the clock id that clock_getcpuclockid(3) makes.
	const scheduledTime = 2
	var used unix.Timespec
	must(t, unix.ClockGettime(int32(^pid<<3|scheduledTime), &used))
	return time.Duration(used.Nano()).Seconds()
}

// startClock first writes out what earlier parts have left in the page cache,
// so that the timed part's syncs do not wait for it.
func startClock(t *testing.T) time.Time {
	if *measureFlag == "" {
		return time.Now() // The smoke test need not wait for other tests' files.
	}
	dir, err := os.Open(os.TempDir())
	must(t, err)
	must(t, unix.Syncfs(int(dir.Fd())), dir.Close())
	return time.Now()
}

func perSecond(count int, since time.Time) float64 {
	return float64(count) / time.Since(since).Seconds()
}

package procs

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/testenv"
)

// Command prepares one of the programs, with env in place of any AUDITLINE_
// variables that the test itself has.
func Command(t testing.TB, env []string, program string, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(filepath.Join(Bin(t), program), args...)
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(pair string) bool { return strings.HasPrefix(pair, "AUDITLINE_") }), env...)
	return cmd
}

// Result is how a command ended.
type Result struct {
	Stdout, Stderr string
	Status         int
}

// Run runs a command to its end.
func Run(t testing.TB, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		t.Fatal(err)
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Auditline runs the operator's command, which must succeed, and returns its output.
func Auditline(t testing.TB, env []string, args ...string) string {
	t.Helper()
	result := Run(t, Command(t, env, "auditline", args...))
	if result.Status != 0 {
		t.Fatalf("auditline %q: exit %d\n%s%s", args, result.Status, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

// Process is a program that runs beside the test, in a process group of its own.
type Process struct {
	cmd   *exec.Cmd
	ended chan struct{}

	mu     sync.Mutex
	output bytes.Buffer
}

// Start starts a command. It is killed when the test ends, and its output is
// shown if the test has failed.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{cmd: cmd, ended: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = p, p
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setpgid = true
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait() // ProcessState has the outcome.
		close(p.ended)
	}()
	t.Cleanup(func() {
		p.Kill()
		if output := p.Output(); t.Failed() {
			t.Logf("output of %s[%d]:\n%s", filepath.Base(cmd.Path), p.PID(), output[max(len(output)-8<<10, 0):])
		}
	})
	return p
}

func (p *Process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(data)
}

// Output returns what the process has printed so far.
func (p *Process) Output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// PID returns the id of the process and of its group.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Ended reports whether the process has ended.
func (p *Process) Ended() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}

// AwaitOutput waits until the process has printed text.
func (p *Process) AwaitOutput(t testing.TB, text string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		ended := p.Ended()
		if strings.Contains(p.Output(), text) {
			return nil
		} else if ended {
			t.Fatalf("%s ended without printing %q", p.cmd.Path, text)
		}
		return fmt.Errorf("%s has not printed %q", p.cmd.Path, text)
	})
}

// Signal sends a signal to the process alone.
func (p *Process) Signal(signal syscall.Signal) { _ = p.cmd.Process.Signal(signal) }

// Kill ends the whole process group at once.
func (p *Process) Kill() {
	if !p.Ended() {
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL)
	}
	<-p.ended
}

// Wait returns the exit status once the process has ended.
func (p *Process) Wait(t testing.TB) int {
	t.Helper()
	testenv.Eventually(t, func() error {
		if !p.Ended() {
			return fmt.Errorf("%s is still running", p.cmd.Path)
		}
		return nil
	})
	return p.cmd.ProcessState.ExitCode()
}

// Stop sends SIGTERM, after which the process must exit with status 0.
func (p *Process) Stop(t testing.TB) {
	t.Helper()
	p.Signal(syscall.SIGTERM)
	if status := p.Wait(t); status != 0 {
		t.Fatalf("%s exited with status %d after SIGTERM", p.cmd.Path, status)
	}
}

// FreeAddr returns an address that a program can listen on, and listen on again
// after a restart. It is on a loopback address of its own, where no other test
// and no outgoing connection can take the port in between.
func FreeAddr(t testing.TB) string {
	t.Helper()
	listener, err := net.Listen("tcp", fmt.Sprintf("127.%d.%d.%d:0", 1+rand.N(254), rand.N(256), 1+rand.N(254)))
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	return listener.Addr().String()
}

// Get fetches a page from a stage's AUDITLINE_METRICS_ADDR.
func Get(addr, path string) (string, error) {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 10 * time.Second}
	response, err := client.Get("http://" + addr + path)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", path, response.Status, body)
	}
	return string(body), err
}

// AwaitReady waits until a stage's /readyz succeeds.
func AwaitReady(t testing.TB, addr string) {
	t.Helper()
	testenv.Eventually(t, func() error { _, err := Get(addr, "/readyz"); return err })
}

// Metric returns the sum of the series that start with prefix, such as
// `name` or `name{sink="records"}`. It fails if there is none.
func Metric(addr, prefix string) (sum float64, err error) {
	page, err := Get(addr, "/metrics")
	if err != nil {
		return 0, err
	}
	err = fmt.Errorf("no metric %s", prefix)
	for line := range strings.Lines(page) {
		if strings.HasPrefix(line, prefix+" ") || strings.HasPrefix(line, prefix+"{") {
			var value float64
			if value, err = strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64); err != nil {
				return 0, err
			}
			sum += value
		}
	}
	return sum, err
}

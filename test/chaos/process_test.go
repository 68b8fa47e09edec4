package chaos

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// member is one program of the fleet, across its restarts.
type member struct {
	fleet   *fleet
	name    string
	program string
	args    []string
	env     []string
	files   []*os.File
	// monitor is the address of its metrics and health pages.
	monitor string
	// link carries its NATS connection, peers its peers' requests, and disk holds its data. Each may be nil.
	link, peers *link
	disk        *disk

	mu      sync.Mutex
	current *run
	// wanted is set while the member should run, and killed once it has been.
	wanted, killed bool
}

// run is one process of a member.
type run struct {
	*exec.Cmd
	ended chan struct{}
}

func (m *member) logPath() string { return filepath.Join(m.fleet.dir, "logs", m.name+".log") }

func (m *member) start() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.wanted {
		m.wanted = true
		m.launch()
	}
}

func (m *member) launch() {
	log, err := os.OpenFile(m.logPath(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		m.fleet.t.Error(err)
		return
	}
	defer log.Close()
	r := &run{exec.Command(m.program, m.args...), make(chan struct{})}
	r.Env = append(slices.DeleteFunc(os.Environ(), func(pair string) bool { return strings.HasPrefix(pair, "AUDITLINE_") }), m.env...)
	r.Stdout, r.Stderr, r.ExtraFiles = log, log, m.files
	// A paused process must not outlive a test that is killed.
	r.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	fmt.Fprintln(log, "--- started at", time.Now().UTC().Format(clockLayout))
	if err := r.Start(); err != nil {
		m.fleet.t.Error(err)
		return
	}
	m.current = r
	go m.supervise(r, time.Now())
}

// supervise does a service manager's job. Only a full disk excuses an exit that nobody asked for.
func (m *member) supervise(r *run, started time.Time) {
	err := r.Wait()
	close(r.ended)
	m.mu.Lock()
	unasked := m.wanted && m.current == r
	if unasked && m.disk.fullSince(started) {
		m.fleet.note("%s exits on its full disk: %v", m.name, err)
	} else if unasked {
		m.fleet.fail("%s exited by itself (%v): see %s", m.name, err, m.logPath())
	}
	m.mu.Unlock()
	time.Sleep(time.Second)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.wanted && m.current == r {
		m.launch()
	}
}

func (m *member) pid() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.wanted || m.current == nil {
		return 0
	}
	return m.current.Process.Pid
}

func (m *member) signal(signal syscall.Signal) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.current != nil {
		_ = m.current.Process.Signal(signal) // It may have ended.
	}
}

func (m *member) kill() { m.end(syscall.SIGKILL) }
func (m *member) stop() { m.end(syscall.SIGTERM) }

// end sends a signal and waits for the exit.
func (m *member) end(signal syscall.Signal) {
	m.mu.Lock()
	r := m.current
	m.wanted, m.killed = false, m.killed || signal == syscall.SIGKILL
	m.mu.Unlock()
	if r == nil {
		return
	}
	_ = r.Process.Signal(signal) // It may have ended.
	select {
	case <-r.ended:
	case <-time.After(patience):
		m.fleet.fail("%s did not stop within %v: its goroutines are in %s", m.name, patience, m.logPath())
		_ = r.Process.Signal(syscall.SIGQUIT)
		<-r.ended
	}
}

// crashes returns the lines of the member's log with which the Go runtime gave up.
func (m *member) crashes() (lines []string) {
	log, _ := os.ReadFile(m.logPath()) // A member that never ran has none.
	for line := range strings.Lines(string(log)) {
		if strings.HasPrefix(line, "panic: ") || strings.HasPrefix(line, "fatal error: ") {
			lines = append(lines, line)
		}
	}
	return lines
}

// together does the same to several members at once.
func together(members []*member, do func(*member)) {
	var all sync.WaitGroup
	for _, m := range members {
		all.Go(func() { do(m) })
	}
	all.Wait()
}

func without(members []*member, one *member) []*member {
	return slices.DeleteFunc(slices.Clone(members), func(m *member) bool { return m == one })
}

// Package journald runs a real, private systemd-journald for tests and benchmarks.
//
// It has mount, network and UTS namespaces of its own, in which /run and
// /var/log are folders of the test. The machine's own journal is never touched.
package journald

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
)

// Options choose a journald's settings. The zero value is a persistent journal
// in the installed release's layout, without rate limits.
type Options struct {
	// Regular turns the compact layout off.
	Regular bool
	// UnkeyedHash selects the Jenkins hash of releases before 246.
	UnkeyedHash bool
	// Compression is "no", or "XZ", "LZ4" or "ZSTD". Releases before 253 cannot
	// be told an algorithm and use the one that they were built with.
	Compression string
	// Storage is journald.conf's Storage=, by default "persistent".
	Storage string
	// VolatileFirst writes to RunDir until Flush, as a host does while it boots.
	VolatileFirst bool
	// Conf holds further lines of journald.conf, such as "SystemMaxFileSize=1M".
	Conf []string
	// Env holds further variables for journald, as "NAME=value".
	Env []string
	// Hostname is by default "web-1".
	Hostname string
}

// Journald is a running journald. Its methods fail the test on error.
type Journald struct {
	// Socket is the path of the native socket, as seen from the test.
	Socket string
	// VarDir and RunDir are /var/log/journal and /run/log/journal, as seen from
	// the test. The files are in a folder named MachineID below them.
	VarDir, RunDir string
	// MachineID is the machine's own.
	MachineID string

	t       testing.TB
	program string
	env     []string
	// holder keeps the namespaces alive while journald is stopped.
	holder *exec.Cmd
	daemon *exec.Cmd
}

// setup runs inside the new namespaces, then waits for its input to close.
// The queue length is that of a host booted by systemd.
const setup = `set -e
mount --bind "$1" /run
mount --bind "$2" /var/log
echo "$3" >/proc/sys/kernel/hostname
echo 512 >/proc/sys/net/unix/max_dgram_qlen
if command -v ip >/dev/null; then ip link set lo up; fi
echo ready
read _`

// Start starts a journald that is stopped when the test ends. Without root,
// systemd or namespaces, the test is left out.
func Start(t testing.TB, options Options) *Journald {
	t.Helper()
	testenv.NeedRoot(t)
	for _, program := range []string{"unshare", "nsenter", "journalctl"} {
		testenv.NeedProgram(t, program)
	}
	machineID, _ := os.ReadFile("/etc/machine-id")
	if machineID = bytes.TrimSpace(machineID); len(machineID) != 32 {
		testenv.Missing(t, "/etc/machine-id")
	}
	// journald removes flushed files only from a file system in memory.
	run, log := tempDir(t, "/dev/shm"), t.TempDir()

	j := &Journald{
		Socket:    filepath.Join(run, "systemd/journal/socket"),
		VarDir:    filepath.Join(log, "journal"),
		RunDir:    filepath.Join(run, "log/journal"),
		MachineID: string(machineID),
		t:         t,
		program:   findProgram(t),
		env:       options.environment(),
	}
	confDir := filepath.Join(run, "systemd/journald.conf.d")
	for _, dir := range []string{filepath.Dir(j.Socket), j.VarDir, j.RunDir, confDir} {
		check(t, os.MkdirAll(dir, 0o755))
	}
	check(t, os.WriteFile(filepath.Join(confDir, "zz-private.conf"), []byte(options.conf()), 0o644))
	if !options.VolatileFirst {
		check(t, os.WriteFile(filepath.Join(filepath.Dir(j.Socket), "flushed"), nil, 0o644))
	}
	j.unshare(run, log, cmp.Or(options.Hostname, "web-1"))
	t.Cleanup(j.Kill)
	j.Restart()
	return j
}

func tempDir(t testing.TB, parent string) string {
	t.Helper()
	dir, err := os.MkdirTemp(parent, "journald")
	check(t, err)
	t.Cleanup(func() { check(t, os.RemoveAll(dir)) })
	// Senders may run as other users.
	check(t, os.Chmod(dir, 0o755))
	return dir
}

func (o Options) conf() string {
	lines := []string{
		"[Journal]", "Storage=" + cmp.Or(o.Storage, "persistent"), "RateLimitIntervalSec=0", "ReadKMsg=no", "Audit=",
		"ForwardToSyslog=no", "ForwardToWall=no", "ForwardToKMsg=no", "ForwardToConsole=no",
		"SystemMaxUse=8G", "RuntimeMaxUse=8G",
	}
	if o.Compression == "no" {
		lines = append(lines, "Compress=no")
	}
	return strings.Join(append(lines, o.Conf...), "\n") + "\n"
}

func (o Options) environment() []string {
	env := []string{"SYSTEMD_LOG_TARGET=null"}
	if o.Regular {
		env = append(env, "SYSTEMD_JOURNAL_COMPACT=0")
	}
	if o.UnkeyedHash {
		env = append(env, "SYSTEMD_JOURNAL_KEYED_HASH=0")
	}
	if o.Compression != "" && o.Compression != "no" {
		env = append(env, "SYSTEMD_JOURNAL_COMPRESS="+o.Compression)
	}
	return append(env, o.Env...)
}

func findProgram(t testing.TB) string {
	t.Helper()
	for _, path := range []string{"/usr/lib/systemd/systemd-journald", "/lib/systemd/systemd-journald"} {
		if _, err := os.Stat(path); err == nil {
			return path
		}
	}
	testenv.Missing(t, "systemd-journald")
	return ""
}

func (j *Journald) unshare(run, log, hostname string) {
	j.t.Helper()
	var complaint bytes.Buffer
	j.holder = exec.Command("unshare", "--mount", "--net", "--uts", "--propagation=private", "sh", "-c", setup, "sh", run, log, hostname)
	j.holder.Stderr = &complaint
	input, err := j.holder.StdinPipe()
	check(j.t, err)
	output, err := j.holder.StdoutPipe()
	check(j.t, err)
	check(j.t, j.holder.Start())
	release := func() {
		_ = input.Close()
		_ = j.holder.Wait()
	}
	if line, _ := bufio.NewReader(output).ReadString('\n'); line != "ready\n" {
		release()
		testenv.Missing(j.t, fmt.Sprintf("the right to make namespaces (%s)", bytes.TrimSpace(complaint.Bytes())))
	}
	j.t.Cleanup(release)
}

// Command returns a command that runs inside journald's namespaces, where
// /run/systemd/journal/socket is this journald's. Its process id is the program's.
func (j *Journald) Command(program string, args ...string) *exec.Cmd {
	enter := []string{"--target", strconv.Itoa(j.holder.Process.Pid), "--mount", "--net", "--uts", "--", program}
	cmd := exec.Command("nsenter", append(enter, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// PID returns the running journald's process id.
func (j *Journald) PID() int { return j.daemon.Process.Pid }

// Stop ends journald cleanly, which leaves its files offline.
func (j *Journald) Stop() { j.end(syscall.SIGTERM) }

// Kill ends journald with SIGKILL, which leaves its files dirty.
func (j *Journald) Kill() { j.end(syscall.SIGKILL) }

func (j *Journald) end(signal syscall.Signal) {
	if j.daemon == nil {
		return
	}
	_ = j.daemon.Process.Signal(signal)
	_ = j.daemon.Wait()
	j.daemon = nil
}

// Restart stops journald if it runs, and starts it again on the same folders.
// The socket is a new one, so senders must connect again.
func (j *Journald) Restart() {
	j.t.Helper()
	j.Stop()
	daemon := j.Command(j.program)
	daemon.Env = j.env
	check(j.t, daemon.Start())
	j.daemon = daemon
	testenv.Eventually(j.t, func() error {
		conn, err := net.Dial("unixgram", j.Socket)
		if err != nil {
			return err
		}
		_ = conn.Close()
		// An answer shows that the event loop runs and the files are open.
		_, err = j.journalctl("--sync")
		return err
	})
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("private journald: %v", err)
	}
}

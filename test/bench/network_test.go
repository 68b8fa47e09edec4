package bench

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/internal/chdb/library"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/internal/testenv/procs"
)

const (
	// innerVariable marks the copy of the test that has its own network.
	innerVariable = "BENCH_OWN_NETWORK"
	// queueLength is what systemd sets at boot, and what the private journald has.
	queueLength = "512"
)

// inOwnNetwork reports whether the test is in a network namespace made for it.
// If it is not, it has been run again in one by the time this returns.
func inOwnNetwork(t *testing.T) bool {
	if os.Getenv(innerVariable) != "" {
		prepareNetwork(t)
		return true
	}
	// What is missing must show here, where a skip is seen. The build may need the real network.
	if _, err := library.Find(); err != nil {
		testenv.Missing(t, "libchdb.so (make engine)")
	}
	journald.Start(t, journald.Options{}).Stop()
	env := append(os.Environ(), innerVariable+"=1", "TEST_BIN="+procs.Bin(t))

	args := []string{"-test.run=^" + t.Name() + "$"}
	flag.Visit(func(f *flag.Flag) {
		if !strings.HasPrefix(f.Name, "test.") {
			args = append(args, "-"+f.Name+"="+f.Value.String())
		}
	})
	self, err := os.Executable()
	must(t, err)
	cmd := exec.Command(self, args...)
	cmd.Stdout, cmd.Stderr, cmd.Env = os.Stdout, os.Stderr, env
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	must(t, cmd.Run())
	return false
}

func prepareNetwork(t *testing.T) {
	ours, errOurs := os.Readlink("/proc/self/ns/net")
	parents, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/net", os.Getppid()))
	must(t, errOurs, err)
	if ours == parents {
		t.Fatalf("unset %s: the benchmark changes only a network namespace that it has made", innerVariable)
	}
	must(t, os.WriteFile("/proc/sys/net/unix/max_dgram_qlen", []byte(queueLength), 0))
	fd, errSocket := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	loopback, err := unix.NewIfreq("lo")
	must(t, errSocket, err)
	loopback.SetUint16(unix.IFF_UP)
	must(t, unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, loopback), unix.Close(fd))
}

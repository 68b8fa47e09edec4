// Package chaos runs a fleet under load through a seeded schedule of faults, and
// has package check compare what went in with what came out. docs/reliability.md
// describes the method.
package chaos

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"
)

var (
	seedFlag   = flag.Uint64("seed", 1, "seed of the schedule and the load")
	faultsFlag = flag.Int("faults", len(faultKinds), "number of faults; the default has each kind once")
	eventsFlag = flag.Int("events", 100_000, "least number of events, spread over the schedule")
	keepFlag   = flag.Bool("keep", false, "keep the run's folder even if the test passes")
)

// namespaceVariable marks the copy of the test that has its own mounts.
const namespaceVariable = "CHAOS_OWN_MOUNTS"

// TestMain runs the tests in a mount namespace, so that no small disk outlives them.
func TestMain(m *testing.M) {
	if os.Getenv(namespaceVariable) == "" {
		runtime.LockOSThread() // The death signal follows this thread.
		cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
		cmd.Stdout, cmd.Stderr, cmd.Env = os.Stdout, os.Stderr, append(os.Environ(), namespaceVariable+"=1")
		cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
		err := cmd.Run()
		if err == nil || errors.As(err, new(*exec.ExitError)) {
			os.Exit(cmd.ProcessState.ExitCode())
		}
		fmt.Fprintln(os.Stderr, "no mount namespace:", err)
	}
	os.Exit(m.Run())
}

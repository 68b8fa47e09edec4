// Package procs builds and runs the real programs in tests.
package procs

import (
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/internal/testenv"
)

// The packages of one test run share the folder, where the go command leaves
// a program alone if it is up to date.
var build = sync.OnceValues(func() ([]byte, error) {
	if err := os.MkdirAll(binDir(), 0o755); err != nil {
		return nil, err
	}
	lock, err := os.Create(filepath.Join(binDir(), ".lock"))
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return nil, err
	}
	cmd := exec.Command("go", "build", "-ldflags=-w", "-o", binDir()+"/", "./cmd/...", "github.com/nats-io/nats-server/v2")
	cmd.Dir, cmd.Env = testenv.Root(), append(os.Environ(), "CGO_ENABLED=0")
	return cmd.CombinedOutput()
})

func binDir() string { return filepath.Join(testenv.Root(), "bin", "test") }

// Bin returns the folder with the six programs and nats-server: the one that
// TEST_BIN names, or else one that is built from the checkout.
func Bin(t testing.TB) string {
	t.Helper()
	if dir := os.Getenv("TEST_BIN"); dir != "" {
		return dir
	}
	if output, err := build(); err != nil {
		t.Fatalf("build the programs: %v\n%s", err, output)
	}
	return binDir()
}

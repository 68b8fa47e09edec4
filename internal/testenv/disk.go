package testenv

import (
	"bufio"
	"fmt"
	"os/exec"
	"strconv"
	"testing"
)

// SmallDisk returns a folder on a file system of the given size. It is mounted
// in a namespace of its own, which ends with the test, and reached through /proc.
func SmallDisk(t testing.TB, size int) string {
	t.Helper()
	NeedRoot(t)
	dir := t.TempDir()
	holder := exec.Command(NeedProgram(t, "unshare"), "--mount", "sh", "-c",
		`mount -t tmpfs -o size="$1" tmpfs "$0" && echo mounted && exec cat`, dir, strconv.Itoa(size))
	in, _ := holder.StdinPipe()
	out, _ := holder.StdoutPipe()
	if err := holder.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = in.Close(), holder.Wait() })
	if line, _ := bufio.NewReader(out).ReadString('\n'); line != "mounted\n" {
		Missing(t, "the right to mount a tmpfs")
	}
	return fmt.Sprintf("/proc/%d/root%s", holder.Process.Pid, dir)
}

package deploy

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/procs"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t testing.TB, path ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(data)
}

func write(t testing.TB, path, text string, mode fs.FileMode) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, []byte(text), mode))
}

// output runs a command that must succeed.
func output(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	result := procs.Run(t, cmd)
	if result.Status != 0 {
		t.Fatalf("%s: exit %d\n%s%s", cmd, result.Status, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

// script prepares one of the shipped scripts, with the programs on its PATH.
func script(t testing.TB, path string, args ...string) *exec.Cmd {
	t.Helper()
	testenv.NeedProgram(t, "openssl")
	cmd := exec.Command(path, args...)
	cmd.Env = append(os.Environ(), "PATH="+procs.Bin(t)+":"+os.Getenv("PATH"))
	return cmd
}

// copyOfDeploy returns a copy of deploy/, without any secrets that were made in the checkout.
func copyOfDeploy(t testing.TB) string {
	t.Helper()
	from, to := filepath.Join(testenv.Root(), "deploy"), filepath.Join(t.TempDir(), "deploy")
	ignored := strings.Fields(read(t, from, ".gitignore"))
	must(t, filepath.Walk(from, func(path string, info fs.FileInfo, err error) error {
		name := strings.TrimPrefix(path, from)
		switch {
		case err != nil:
			return err
		case slices.Contains(ignored, name+"/"):
			return fs.SkipDir
		case !info.IsDir() && !slices.Contains(ignored, name):
			write(t, to+name, read(t, path), info.Mode())
		}
		return nil
	}))
	return to
}

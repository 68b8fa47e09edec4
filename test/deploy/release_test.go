package deploy

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/internal/testenv/procs"
)

const releaseVersion = "v1.2.3-rc1"

func TestRelease(t *testing.T) {
	t.Parallel()
	dist := t.TempDir()
	build := exec.Command(filepath.Join(testenv.Root(), "scripts", "release"))
	build.Env = append(os.Environ(), "VERSION="+releaseVersion, "ARCHES="+runtime.GOARCH, "DIST="+dist, "BUILD_FLAGS=", "NFPM="+testenv.NeedProgram(t, "nfpm"))
	output(t, build)
	check := exec.Command("sha256sum", "--check", "SHA256SUMS")
	check.Dir = dist
	if got := output(t, check); strings.Count(got, ": OK") != 3 {
		t.Fatalf("checksums:\n%s", got)
	}
	built := func(suffix string) string {
		found, err := filepath.Glob(filepath.Join(dist, "*"+suffix))
		if must(t, err); len(found) != 1 {
			t.Fatalf("%s files: %q", suffix, found)
		}
		return found[0]
	}
	t.Run("archive", func(t *testing.T) { testArchive(t, built(".tar.gz")) })
	t.Run("deb", func(t *testing.T) { testDeb(t, built(".deb")) })
	t.Run("rpm", func(t *testing.T) { testRPM(t, built(".rpm")) })
}

func testArchive(t *testing.T, path string) {
	clickhouse.Program(t)
	dir := t.TempDir()
	output(t, exec.Command("tar", "-xzf", path, "-C", dir, "--strip-components=1"))
	command := func(program string, args ...string) *exec.Cmd {
		cmd := procs.Command(t, nil, program, args...)
		cmd.Path, cmd.Args[0], cmd.Dir = filepath.Join(dir, program), program, dir
		return cmd
	}
	for _, program := range append(stages, "auditline", "auditline-db") {
		if got := output(t, command(program, "--version")); !strings.HasPrefix(got, program+" version "+releaseVersion) {
			t.Errorf("%s --version: %q", program, got)
		}
	}
	up := procs.Start(t, command("auditline", "up", "--dir", "data"))
	up.AwaitOutput(t, "is ready")
	output(t, command("auditline", "send", "--dir", "data", "--actor", "ci", "--action", "released"))
	up.Stop(t)
	if got := output(t, command("auditline", "sql", "--dir", "data", "SELECT actor FROM audit.events WHERE action = 'released'")); got != "ci\n" {
		t.Errorf("rows: %q", got)
	}
	output(t, command("auditline", "verify", "--key", "data/verify.key", "data"))
}

func testRPM(t *testing.T, path string) {
	got := output(t, exec.Command(testenv.NeedProgram(t, "rpm"), "--dbpath", t.TempDir(), "--query", "--package", path, "--queryformat",
		`%{VERSION}\n[%{FILEMODES:perms} %{FILEGROUPNAME} %{FILEFLAGS:fflags} %{FILENAMES}\n]%{PREIN}`))
	for _, want := range []string{
		"1.2.3~rc1\n", "-rwxr-xr-x root  /usr/bin/auditline\n", "-rwxr-xr-x root  /usr/bin/auditline-collector\n",
		"drwxr-x--- auditline  /etc/auditline\n", "root cn /etc/auditline/collector.env\n",
		"/auditline-collector.service\n", "/auditline-collector.socket\n", "useradd",
	} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}
}

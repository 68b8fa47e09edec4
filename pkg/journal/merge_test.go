package journal

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
)

func mergeFolder(t testing.TB, dir string) *Merger {
	t.Helper()
	paths, err := Files(dir)
	must(t, err)
	var readers []*Reader
	for _, path := range paths {
		r, err := Open(path)
		must(t, err)
		t.Cleanup(func() { must(t, r.Close()) })
		readers = append(readers, r)
	}
	return Merge(readers...)
}

func TestFolderIsInJournalctlsOrder(t *testing.T) {
	t.Parallel()
	testenv.NeedProgram(t, "setpriv")
	j := journald.Start(t, journald.Options{})
	script := `for u in 0 1000 1001; do
		seq 100 | setpriv --reuid $u --regid $u --clear-groups logger --socket /run/systemd/journal/dev-log &
	done; wait`
	for _, step := range []func(){j.Rotate, j.Restart, j.Kill} {
		must(t, j.Command("sh", "-c", script).Run())
		j.Sync()
		step()
	}
	j.Restart()
	j.Stop()
	want := journalctl(t, "-ojson", "--directory", j.VarDir)
	for i, path := range j.Files()[:3] {
		must(t, os.Link(path, filepath.Join(j.VarDir, fmt.Sprint("copy", i, ".journal"))))
	}
	wantJSON(t, mergeFolder(t, j.VarDir), want)
}

func TestFlushedEntriesAppearOnce(t *testing.T) {
	t.Parallel()
	j := journald.Start(t, journald.Options{VolatileFirst: true})
	j.Send("MESSAGE=one", "MESSAGE=two")
	j.Sync()
	runtime, err := os.ReadFile(j.Files()[0])
	must(t, err)
	j.Flush()
	j.Stop()
	want := journalctl(t, "-ocat", "--directory", j.VarDir)
	must(t, os.WriteFile(filepath.Join(j.VarDir, "runtime.journal"), runtime, 0o600))
	entries, _ := readAll(t, mergeFolder(t, j.VarDir))
	// journald's own notes may share a time, and then have no order.
	got, wanted := strings.Fields(messages(entries)), strings.Fields(string(want))
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(wanted))) {
		t.Errorf("read %q, want %q", got, wanted)
	}
}

func TestSkipRetries(t *testing.T) {
	t.Parallel()
	j := journald.Start(t, journald.Options{Conf: []string{"SystemMaxFileSize=512K"}})
	// So many fields fill a file while their indexes grow.
	var wide strings.Builder
	for i := range 100 {
		fmt.Fprintf(&wide, "F%d=1\n", i)
	}
	const sent = 800
	for i := range sent {
		j.Send(fmt.Sprint("MESSAGE=#", i, "\n", &wide))
	}
	j.Sync()
	j.Stop()
	merger := mergeFolder(t, j.VarDir)
	merger.SkipRetries = true
	if entries, _ := readAll(t, merger); strings.Count(messages(entries), "#") != sent {
		t.Errorf("read %d entries, want %d", strings.Count(messages(entries), "#"), sent)
	}
	entries, _ := readAll(t, mergeFolder(t, j.VarDir))
	shown := strings.Count(string(journalctl(t, "-ocat", "--directory", j.VarDir)), "#")
	if shown == sent {
		t.Skip("this journalctl shows no entry twice")
	}
	if got := strings.Count(messages(entries), "#"); got != shown {
		t.Errorf("by default: read %d entries, journalctl %d", got, shown)
	}
}

func TestMergePrefersTheSoundCopy(t *testing.T) {
	sound, harmed := numbered(0, 6), numbered(0, 6)
	harmed.bytes[harmed.data["MESSAGE=2"]] = 0
	harmed.bytes = harmed.bytes[:harmed.entries[4]]
	for _, order := range [][2]*builder{{sound, harmed}, {harmed, sound}} {
		entries, faults := readAll(t, Merge(readerOf(t, order[0].bytes), readerOf(t, order[1].bytes)))
		if messages(entries) != "1 2 3 4 5 6" || len(faults) != 1 {
			t.Errorf("read %q, faults %v", messages(entries), faults)
		}
	}
}

func TestFilesOfAMissingFolder(t *testing.T) {
	if _, err := Files(filepath.Join(t.TempDir(), "none")); err == nil || !strings.Contains(err.Error(), "none: no such file") {
		t.Errorf("error %v", err)
	}
}

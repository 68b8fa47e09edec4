package journald_test

import (
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv/journald"
)

func TestLifeCycle(t *testing.T) {
	j := journald.Start(t, journald.Options{VolatileFirst: true})
	want := func(messages, dir string) {
		t.Helper()
		j.Sync()
		if got := string(j.Journalctl("-o", "cat", "TEST=1")); got != messages {
			t.Fatalf("the journal holds %q, want %q", got, messages)
		}
		for _, path := range j.Files() {
			if !strings.HasPrefix(path, dir) {
				t.Fatalf("%s is not in %s", path, dir)
			}
		}
	}
	j.Send("TEST=1\nMESSAGE=a\n")
	want("a\n", j.RunDir)
	j.Flush()
	want("a\n", j.VarDir)
	j.Kill()
	j.Restart()
	j.Send("TEST=1\nMESSAGE=b\n")
	want("a\nb\n", j.VarDir)
	j.Rotate()
	j.Vacuum()
	j.Send("TEST=1\nMESSAGE=c\n")
	want("c\n", j.VarDir)
}

func TestLayouts(t *testing.T) {
	header := func(options journald.Options) string {
		return string(journald.Start(t, options).Journalctl("--header"))
	}
	usual, old := header(journald.Options{}), header(journald.Options{Regular: true, UnkeyedHash: true, Compression: "no"})
	for _, flag := range []string{"COMPACT", "KEYED-HASH", "COMPRESSED-"} {
		if !strings.Contains(usual, flag) || strings.Contains(old, flag) {
			t.Errorf("want %s in the first header only:\n%s\n%s", flag, usual, old)
		}
	}
}

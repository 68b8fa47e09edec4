package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/datadir"
)

func TestImportIntoAStoppedFolder(t *testing.T) {
	const line = `{"actor":"ann","target_host":"h","operation":"stop","unit":"u","result":"ok","timestamp_unix_ms":1700000000123}` + "\n"
	dir, path := datadir.Dir(t.TempDir()), saveInput(t, line+"{oops\n"+line)
	out, stderr, status := runOnInput(t, "import", "--dir", string(dir), "--host", "web 1", path)
	if out != "2 added, 0 already there, 1 bad\n" || status != exitFinding || !strings.Contains(stderr, path+":2: ") {
		t.Fatalf("status %d: %s%s", status, out, stderr)
	}
	out, stderr, status = runOnInput(t, "import", "--dir", string(dir), "--host", "web 1", saveInput(t, line+line+line))
	if out != "1 added, 2 already there, 0 bad\n" || status != 0 {
		t.Fatalf("status %d: %s%s", status, out, stderr)
	}
	var sinks [][]string
	for _, sink := range []string{dir.Archive(), dir.Records()} {
		out, stderr, status = runOnInput(t, "cat", "--format", "json", sink)
		if status != 0 || stderr != "" || strings.Count(out, `{"time":"2023-11-14T22:13:20.123Z","host":"web 1"`) != 3 || strings.Count(out, "\n") != 3 {
			t.Errorf("%s: status %d: %s%s", sink, status, out, stderr)
		}
		sinks = append(sinks, catObjects(t, out))
	}
	if !slices.Equal(sinks[0], sinks[1]) {
		t.Errorf("the archive has %s, and the records %s", sinks[0], sinks[1])
	}
}

func TestImportRefusesBeforeItStartsAnything(t *testing.T) {
	for says, args := range map[string][]string{
		"give a file": {}, "no such file": {"absent"}, "not a format": {saveInput(t, "hello")}, "--host": {"--host", strings.Repeat("h", 2000), "x"},
	} {
		out, stderr, status := runOnInput(t, append([]string{"import", "--dir", t.TempDir()}, args...)...)
		if out != "" || status != exitTrouble || !strings.Contains(stderr, says) {
			t.Errorf("%s: status %d: %s%s", says, status, out, stderr)
		}
	}
}

package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/internal/workload"
)

// runOnInput runs cat or import, and returns the exit status that main would give.
func runOnInput(t testing.TB, args ...string) (stdout, stderr string, status int) {
	t.Helper()
	var out, complaints strings.Builder
	cmd := rootCommand()
	cmd.SetArgs(args)
	cmd.SetOut(&out)
	cmd.SetErr(&complaints)
	if err := cmd.ExecuteContext(t.Context()); err != nil {
		complaints.WriteString(err.Error())
		if status = exitTrouble; errors.As(err, new(finding)) {
			status = exitFinding
		}
	}
	return out.String(), complaints.String(), status
}

func saveInput(t testing.TB, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "input")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// catObjects returns JSON lines with their keys in order.
func catObjects(t *testing.T, lines string) (objects []string) {
	t.Helper()
	for line := range strings.Lines(lines) {
		var object map[string]any
		if err := json.Unmarshal([]byte(line), &object); err != nil {
			t.Fatalf("%v in %s", err, line)
		}
		// Newer versions of journalctl repeat these parts of the cursor.
		delete(object, "__SEQNUM")
		delete(object, "__SEQNUM_ID")
		sorted, _ := json.Marshal(object)
		objects = append(objects, string(sorted))
	}
	return objects
}

func TestCatPrintsWhatJournalctlDoes(t *testing.T) {
	j := journald.Start(t, journald.Options{})
	j.Send("MESSAGE=\x1b[2J\xff\nTAG=1\nTAG=2\n", "MESSAGE="+strings.Repeat("long ", 9000)+"\n")
	j.Sync()
	j.Rotate()
	j.Send("MESSAGE=é\n")
	j.Sync()
	j.Stop()
	want := catObjects(t, string(j.Journalctl("-o", "json", "--all")))
	for _, path := range []string{j.VarDir, saveInput(t, string(j.Journalctl("-o", "export")))} {
		if out, stderr, status := runOnInput(t, "cat", "--format", "json", path); status != 0 || !slices.Equal(catObjects(t, out), want) {
			t.Errorf("%s: status %d, %s\n%.2000s", path, status, stderr, out)
		}
	}
	if out, _, _ := runOnInput(t, "cat", j.VarDir); strings.Count(out, "\n") != len(want) || !strings.Contains(out, `| \x1b[2J\xff`) {
		t.Errorf("text is %.2000q", out)
	}
}

func TestCatOnSampleJournals(t *testing.T) {
	for name, line := range map[string]string{
		"rhel-9.1":     " drano root login sshd success uid=0 exe=/usr/sbin/sshd | Accepted password for root",
		"ubuntu-16.04": " fink root session.open cron success uid=0 ",
	} {
		packed := testenv.Shared(t, "journal/"+name+".journal.xz")
		plain, err := exec.Command(testenv.NeedProgram(t, "xz"), "-dc", packed).Output()
		if err != nil {
			t.Fatal(err)
		}
		want, err := exec.Command(testenv.NeedProgram(t, "journalctl"), "-o", "json", "--all", "--file", saveInput(t, string(plain))).Output()
		if err != nil {
			t.Fatal(err)
		}
		out, stderr, status := runOnInput(t, "cat", "--format", "json", packed)
		if status != 0 || !slices.Equal(catObjects(t, out), catObjects(t, string(want))) {
			t.Errorf("%s: status %d, or other objects than journalctl's: %s", name, status, stderr)
		}
		// The samples were anonymised by editing them.
		out, _, _ = runOnInput(t, "cat", "--filter", "AUDITLINE_ALTERED=1", packed)
		if n := strings.Count(out, "\n"); n == 0 || !strings.Contains(stderr, fmt.Sprintf("hashes: %d;", n)) {
			t.Errorf("%s: %d entries are marked, and the warning is %q", name, n, stderr)
		}
		if out, _, _ = runOnInput(t, "cat", packed); !strings.Contains(out, line) {
			t.Errorf("%s lacks %q", name, line)
		}
		out, stderr, status = runOnInput(t, "cat", saveInput(t, string(plain[:200_000])))
		if status != exitFinding || out == "" || !strings.Contains(stderr, "offset") {
			t.Errorf("%s cut short: status %d, %d bytes, %s", name, status, len(out), stderr)
		}
	}
}

func TestCatPrintsRecordsAsRdumpDoes(t *testing.T) {
	path := testenv.Shared(t, "recordstream/all-types.records")
	want, err := os.ReadFile(testenv.Shared(t, "recordstream/all-types.txt"))
	if out, stderr, _ := runOnInput(t, "cat", path); err != nil || !bytes.Equal([]byte(out), want) {
		t.Errorf("got %s%s%v", out, stderr, err)
	}
	if out, _, _ := runOnInput(t, "cat", "--format", "json", "--filter", "u16>=9", path); len(catObjects(t, out)) != 1 || !strings.Contains(out, `"u16":65535`) {
		t.Errorf("got %s", out)
	}
}

func TestCatTriesRulesAndFilters(t *testing.T) {
	entries := saveInput(t, "MESSAGE=ann shipped web\n_HOSTNAME=h\n\nMESSAGE=bob shipped db\n\nMESSAGE=other\n")
	rules := saveInput(t, "\ufeffrules:\r\n- name: r\r\n  message: (?P<user>.*) shipped .*\r\n  actor: ${user}\r\n  action: deploy\r\n")
	out, stderr, status := runOnInput(t, "cat", "--rules", rules, "--filter", "action=deploy", "--filter", "(!(actor=bob))", "--format", "events", entries)
	want := `{"time":"1970-01-01T00:00:00Z","host":"h","type":10000,"actor":"ann","action":"deploy","target":"","outcome":"success",` +
		`"fields":{"AUDITLINE_RULE":"r","MESSAGE":"ann shipped web","_HOSTNAME":"h"}}` + "\n"
	if out != want || status != 0 {
		t.Errorf("status %d: %s%s", status, out, stderr)
	}
}

func TestCatExitStatus(t *testing.T) {
	good := saveInput(t, `{"MESSAGE":"m"}`)
	for _, c := range []struct {
		args          []string
		lines, status int
		says          string
	}{
		{[]string{saveInput(t, "{\x1b[2J\n"+`{"MESSAGE":"m"}`)}, 1, exitFinding, "input:1: "},
		{[]string{good + "\x1b", good}, 1, exitTrouble, `input\x1b: no such file`},
		{[]string{"--filter", "(a=1", good}, 0, exitTrouble, "position 5"},
		{[]string{"--format", "xml", good}, 0, exitTrouble, "text, json or events"},
		{[]string{"--rules", good, good}, 0, exitTrouble, "unknown key"},
	} {
		out, stderr, status := runOnInput(t, append([]string{"cat"}, c.args...)...)
		if strings.Count(out, "\n") != c.lines || status != c.status || !strings.Contains(stderr, c.says) || strings.Contains(stderr, "\x1b") {
			t.Errorf("%q: status %d, %q, %q", c.args, status, out, stderr)
		}
	}
}

func BenchmarkCatJournal(b *testing.B) {
	const entries = 20_000
	j := journald.Start(b, journald.Options{})
	if _, err := workload.Send(b.Context(), j.Socket, workload.Datagrams(workload.Varied(1), entries)); err != nil {
		b.Fatal(err)
	}
	j.Sync()
	j.Stop()
	measure := func(name string, run func() error) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if err := run(); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(b.N*entries)/b.Elapsed().Seconds(), "entries/s")
		})
	}
	measure("journalctl", func() error { return exec.Command("journalctl", "-D", j.VarDir, "-o", "json", "--all").Run() })
	for _, format := range []string{"json", "text", "events"} {
		measure(format, func() error {
			cmd := rootCommand()
			cmd.SetArgs([]string{"cat", "--format", format, j.VarDir})
			cmd.SetOut(io.Discard)
			return cmd.ExecuteContext(b.Context())
		})
	}
}

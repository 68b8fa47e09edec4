package bench

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/testenv/procs"
)

var (
	catRate     = measure{"`cat --format json`, entries/s", "`journalctl -o json --all`", "5×"}
	catCost     = measure{"`cat --format json`, entries per CPU second", catRate.peer, ""}
	verifyRate  = measure{"`verify --key`, events/s", "`journalctl --verify`", "20×"}
	verifyCost  = measure{"`verify --key`, events per CPU second", verifyRate.peer, ""}
	archiveSize = measure{"archive, bytes per event", "journald", "at most 0.6× for fez"}
)

// files measures what journald and `up` have made of the same datagrams.
func (b *bench) files(t *testing.T, l load) {
	datagrams := l.datagrams[:len(l.datagrams)/2]
	paths, journal, _ := fillJournald(t, datagrams)
	journalctl := func(args ...string) *exec.Cmd {
		for _, path := range paths {
			args = append(args, "--file", path)
		}
		return exec.Command("journalctl", args...)
	}
	type recorder func(m measure, workload string, figure float64)
	note := func(record recorder, rate, cost measure, count int, ran finished) {
		record(rate, l.name, float64(count)/ran.wall.Seconds())
		record(cost, l.name, float64(count)/ran.cpu.Seconds())
	}
	if b.wants("cat") {
		printing := func(t *testing.T, record recorder, cmd *exec.Cmd) {
			ran := timeCommand(t, cmd)
			lines := bytes.Count(ran.output, []byte("\n"))
			// A reader may show an entry once that journald wrote to two files.
			if missing := journal.entries - lines; missing < 0 || missing >= len(paths) {
				requireCount(t, "the output of "+cmd.Path, lines, journal.entries)
			}
			note(record, catRate, catCost, lines, ran)
		}
		b.alternate(t,
			func(t *testing.T) { printing(t, b.report.theirs, journalctl("-o", "json", "--all")) },
			func(t *testing.T) {
				printing(t, b.report.ours, procs.Command(t, nil, "auditline", append([]string{"cat", "--format", "json"}, paths...)...))
			})
	}
	if !b.wants("verify", "size") {
		return
	}
	dir, held, _ := b.fillUp(t, "files-"+l.name, datagrams)
	if b.wants("verify") {
		b.alternate(t,
			func(t *testing.T) {
				note(b.report.theirs, verifyRate, verifyCost, journal.entries, timeCommand(t, journalctl("--verify")))
			},
			func(t *testing.T) {
				ran := timeCommand(t, procs.Command(t, nil, "auditline", verifyArgs(dir)...))
				requireCount(t, "what verify read", countVerified(t, ran.output), held)
				note(b.report.ours, verifyRate, verifyCost, held, ran)
			})
	}
	if b.wants("size") {
		var total int64
		eachFile(t, dir.Archive(), func(_ string, size int64) { total += size })
		b.report.ours(archiveSize, l.name, float64(total)/float64(held))
		b.report.theirs(archiveSize, l.name, float64(journal.used)/float64(journal.entries))
	}
}

// finished is a command that has succeeded.
type finished struct {
	wall, cpu time.Duration
	output    []byte
}

// timeCommand sends the output to a file, so that no reader competes for the CPU.
func timeCommand(t *testing.T, cmd *exec.Cmd) (ran finished) {
	out, err := os.Create(filepath.Join(t.TempDir(), "output"))
	must(t, err)
	defer out.Close()
	var complaint bytes.Buffer
	cmd.Stdout, cmd.Stderr = out, &complaint
	started := startClock(t)
	if err := cmd.Run(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &complaint)
	}
	ran.wall, ran.cpu = time.Since(started), cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime()
	ran.output, err = os.ReadFile(out.Name())
	must(t, err)
	return ran
}

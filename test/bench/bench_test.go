// Package bench measures auditline beside its peers, on the same events in the
// same run. docs/performance.md describes the method.
package bench

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/workload"
)

var (
	measureFlag   = flag.String("measure", "", "measures or groups, separated by commas: "+strings.Join(measureNames(), ", "))
	workloadsFlag = flag.String("workloads", "fez,varied", "workloads, separated by commas")
	runsFlag      = flag.Int("runs", 3, "runs of each measure; growth runs once")
	eventsFlag    = flag.Int("events", 400_000, "events in a run; cat, verify and size take half, recordstream a twentieth")
	hostsFlag     = flag.Int("hosts", 10_000, "hosts in the larger growth run; the smaller has a tenth")
	perHostFlag   = flag.Int("per-host", 1000, "events from each host in growth")
	windowFlag    = flag.Duration("window", 5*time.Second, "length of the steady load, the idle time and the flood")
	binFlag       = flag.String("bin", "", "folder with the programs and nats-server; by default TEST_BIN, or built from the checkout")
	profileFlag   = flag.String("profile", "", "folder for CPU profiles of the timed parts")
)

const (
	seed = 1
	// minEvents leaves every measure some events of its own.
	minEvents = 100
)

var workloads = map[string]workload.Entries{"fez": workload.Fez(seed), "varied": workload.Varied(seed)}

// groups name several measures at once.
var groups = map[string][]string{
	"table": {"collector", "up", "cat", "verify", "size", "recordstream", "latency", "memory"},
	"all":   {"collector", "up", "cat", "verify", "size", "recordstream", "latency", "memory", "stages", "growth"},
}

func measureNames() []string { return append(slices.Clone(groups["all"]), "table", "all") }

// bench is one invocation: what to measure, and what was found.
type bench struct {
	measures, workloads          []string
	runs, events, hosts, perHost int
	window                       time.Duration
	profiles                     string
	report                       report
}

// load is one workload, made before anything is timed.
type load struct {
	name      string
	entries   workload.Entries
	datagrams [][]byte
}

func TestMeasure(t *testing.T) {
	if *measureFlag == "" {
		t.Skip("left out: name what to measure with -measure, as make bench does")
	}
	b := fromFlags(t)
	if inOwnNetwork(t) {
		// What was measured before a failure is still worth reading.
		defer func() { fmt.Printf("\n%s\n\n%s", b.describe(), b.report.String()) }()
		b.run(t)
	}
}

func fromFlags(t *testing.T) *bench {
	b := &bench{
		workloads: strings.Split(*workloadsFlag, ","), runs: *runsFlag, events: *eventsFlag,
		hosts: *hostsFlag, perHost: *perHostFlag, window: *windowFlag, profiles: *profileFlag,
	}
	for name := range strings.SplitSeq(*measureFlag, ",") {
		if !slices.Contains(measureNames(), name) {
			t.Fatalf("-measure: %q is none of %s", name, strings.Join(measureNames(), ", "))
		}
		b.measures = append(append(b.measures, name), groups[name]...)
	}
	for _, name := range b.workloads {
		if workloads[name] == nil {
			t.Fatalf("-workloads: %q is neither fez nor varied", name)
		}
	}
	if b.runs < 1 || b.events < minEvents || b.hosts < 1 || b.perHost < 1 || b.window < quietInterval {
		t.Fatalf("the least values are -runs 1 -events %d -hosts 1 -per-host 1 -window %v", minEvents, quietInterval)
	}
	if *binFlag != "" {
		dir, err := filepath.Abs(*binFlag)
		must(t, err)
		t.Setenv("TEST_BIN", dir)
	}
	if b.profiles != "" {
		must(t, os.MkdirAll(b.profiles, 0o755))
	}
	return b
}

func (b *bench) wants(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return slices.Contains(b.measures, name) })
}

func (b *bench) run(t *testing.T) {
	for _, name := range b.workloads {
		l := load{name, workloads[name], workload.Datagrams(workloads[name], b.events)}
		part := func(measure func(*testing.T, load), names ...string) {
			if b.wants(names...) {
				step(t, strings.Join(names, ",")+" on "+name, func(t *testing.T) { measure(t, l) })
			}
		}
		part(b.intake, "collector", "up")
		part(b.files, "cat", "verify", "size")
		part(b.recordstream, "recordstream")
		part(b.repeated(b.latency), "latency")
		part(b.repeated(b.memory), "memory")
		part(b.repeated(b.stages), "stages")
	}
	if b.wants("growth") {
		b.growth(t)
	}
}

// step runs a part of the benchmark, and says so, since a whole run takes minutes.
func step(t *testing.T, name string, part func(*testing.T)) {
	started := time.Now()
	t.Run(name, part)
	fmt.Fprintf(os.Stderr, "%s took %v\n", name, time.Since(started).Round(100*time.Millisecond))
}

// alternate runs each side b.runs times, and lets another one go first each
// time. A side's processes and files are gone before the next starts.
func (b *bench) alternate(t *testing.T, sides ...func(*testing.T)) {
	for run := range b.runs {
		for i := range sides {
			// A repeated name would put a "#" into paths, which flow.record reads as URLs.
			side := (run + i) % len(sides)
			if !t.Run(fmt.Sprintf("run %d side %d", run+1, side+1), sides[side]) {
				t.FailNow()
			}
		}
	}
}

func (b *bench) repeated(measure func(*testing.T, load)) func(*testing.T, load) {
	return func(t *testing.T, l load) { b.alternate(t, func(t *testing.T) { measure(t, l) }) }
}

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := cmp.Or(errs...); err != nil {
		t.Fatal(err)
	}
}

// requireCount ends a run whose sink does not hold what was sent.
func requireCount(t *testing.T, sink string, found, want int) {
	t.Helper()
	if found != want {
		t.Fatalf("%s has %d events, want %d", sink, found, want)
	}
}

// TestEveryMeasureRuns takes each measure once, at a size too small to mean
// anything. The measures themselves count what reached each sink.
func TestEveryMeasureRuns(t *testing.T) {
	if !inOwnNetwork(t) {
		return
	}
	b := &bench{measures: groups["all"], workloads: []string{"fez"}, runs: 1, events: 400, hosts: 4, perHost: hostBatch + 1, window: quietInterval}
	b.run(t)
	for _, row := range b.report.rows {
		if len(row.ours) != 1 || row.peer != "" && row.peer != absentPeer && len(row.theirs) != 1 {
			t.Errorf("%s: %d figures of ours and %d of the peer, want one each", row.name, len(row.ours), len(row.theirs))
		}
	}
	table := b.report.String()
	for _, m := range []measure{
		collectorRate, upRate, catRate, verifyRate, archiveSize, recordsWriting, recordsReading,
		latencyP99, idleCPU, peakMemory("there"), peakMemory("away"), stageRate("auditline-db"), viewTime("gaps"),
	} {
		if !strings.Contains(table, "| "+m.name+" |") {
			t.Errorf("the table lacks %q:\n%s", m.name, table)
		}
	}
}

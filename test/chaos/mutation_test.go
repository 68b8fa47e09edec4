package chaos

import (
	"cmp"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/test/chaos/check"
)

// edit replaces text that must occur exactly once in a source file.
type edit struct{ file, old, new string }

// mutation switches off one safeguard. TestFaults puts the real programs through the same provocation.
type mutation struct {
	name     string
	programs []string
	edits    []edit
	provoke  func(*fleet)
	place    check.Place
	kind     check.Kind
}

var mutations = []mutation{{
	name: "repeats are chained", programs: []string{"chainer", "exporter", "syncer"},
	edits: []edit{
		{"internal/chainer/sequence.go", "case q.run.After.Seqs.Contains(event.Seq):", "case false:"},
		// Otherwise every sink would refuse a head with more records than seqs.
		{"internal/chain/head.go", "h.Seqs.Count() != h.Next ||", ""},
		{"internal/archive/append.go", "head.Seqs.Count() != head.Next ||", ""},
		{"internal/archive/append.go", "before.Seqs.Count() != before.Next ||", ""},
	},
	provoke: func(f *fleet) { f.expect("peers have sent repeats", f.load.pushesSince(8)) },
	place:   check.Archive, kind: check.Doubled,
}, {
	name: "inserts are not deduplicated", programs: []string{"exporter"},
	edits: []edit{{
		"internal/warehouse/writer.go", `fmt.Sprintf("%s/%d/%d", ticket.Token, name, round)`,
		`fmt.Sprintf("%s/%d", ticket.Token, time.Now().UnixNano())`,
	}},
	provoke: func(f *fleet) { lateInsert.inject(fault{fleet: f, target: f.exporters[0], variant: true}) },
	place:   check.Table, kind: check.Doubled,
}, {
	name: "the publish is unconditional", programs: []string{"chainer"},
	edits: []edit{{
		"internal/bus/chained.go", "jetstream.WithExpectLastSequencePerSubject(after)", "jetstream.WithRetryAttempts(0)",
	}},
	provoke: func(f *fleet) { lateCommit.inject(fault{fleet: f, target: f.chainers[0]}) },
	place:   check.Archive, kind: check.Forked,
}}

func TestCheckerCatches(t *testing.T) {
	needMachine(t)
	for _, m := range mutations {
		t.Run(m.name, func(t *testing.T) {
			f := startFleet(t, m.build(t))
			f.startLoad(*seedFlag, 4000, 2*time.Second)
			m.provoke(f)
			// A broken pipeline may never take all of its load. So losses are not looked
			// for, but only a finding that an early stop cannot cause.
			f.load.abandon()
			f.load.running.Wait()
			together(slices.Concat(f.collectors, f.syncers), (*member).kill)
			f.expect("the sinks have caught up", f.sinksCaughtUp)
			f.stopStages()
			report, err := f.check()
			for _, finding := range report.Findings {
				if finding.Place == m.place && finding.Kind == m.kind {
					t.Log(finding)
				}
			}
			if !report.Has(m.place, m.kind) {
				t.Errorf("the checker finds nothing %s in the %s; it has %v and the error %v", m.kind, m.place, report.Findings, err)
			}
		})
	}
}

// build returns a folder with the mutated programs. The checkout is not touched.
func (m mutation) build(t *testing.T) string {
	dir := t.TempDir()
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for _, e := range m.edits {
		original, mutated := filepath.Join(testenv.Root(), e.file), filepath.Join(dir, filepath.Base(e.file))
		source, err := os.ReadFile(cmp.Or(overlay.Replace[original], original))
		if err != nil {
			t.Fatal(err)
		}
		if n := strings.Count(string(source), e.old); n != 1 {
			t.Fatalf("%s has %q %d times instead of once: make this mutation fit the source again", e.file, e.old, n)
		}
		if err := os.WriteFile(mutated, []byte(strings.Replace(string(source), e.old, e.new, 1)), 0o644); err != nil {
			t.Fatal(err)
		}
		overlay.Replace[original] = mutated
	}
	data, err := json.Marshal(overlay)
	if err = errors.Join(err, os.WriteFile(filepath.Join(dir, "overlay.json"), data, 0o644)); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-w", "-overlay", filepath.Join(dir, "overlay.json"), "-o", dir+"/")
	for _, program := range m.programs {
		cmd.Args = append(cmd.Args, "./cmd/"+program)
	}
	cmd.Dir, cmd.Env = testenv.Root(), append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("build the mutated programs: %v\n%s", err, output)
	}
	return dir
}

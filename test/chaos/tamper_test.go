package chaos

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/test/chaos/check"
)

// tamper spoils a clean run in the ways that no mutation does, and requires a finding for each.
func (f *fleet) tamper(t *testing.T) {
	in := f.evidence()
	find := func(pattern ...string) []string {
		paths, err := filepath.Glob(filepath.Join(pattern...))
		if err != nil || len(paths) == 0 {
			t.Fatalf("no file matches %q: %v", pattern, err)
		}
		return paths
	}
	for _, change := range []string{
		"DELETE WHERE host = 'host-1' AND id = 7",
		"UPDATE actor = 'nobody' WHERE host = 'host-1' AND id = 8",
		"UPDATE hash = prev_hash WHERE host = 'host-1' AND id = 9",
	} {
		clickhouse.Query(t, stage.Secret(f.tableURL), fmt.Sprintf("ALTER TABLE audit.events %s SETTINGS mutations_sync = 1", change))
	}
	removed, copied := find(in.RecordDirs[0], "*/*/*/*.records*")[0], find(in.RecordDirs[1], "*/*/*/*.records*")[0]
	err := errors.Join(os.Remove(removed), os.Link(copied, strings.Replace(copied, ".records", "-copy.records", 1)))
	for _, path := range find(f.path("volumes"), "chainer-*/data/host-2/*/*.audtrail") {
		err = errors.Join(err, os.Remove(path))
	}
	if err != nil {
		t.Fatal(err)
	}
	in.Senders[0].Sent++
	in.Senders[2].Messages[0] += "!"
	pushes := func(i int) []check.Push { return in.Pushed[f.load.pushers[i].log] }
	slices.Reverse(pushes(0)[:2])
	pushes(1)[0].TimeMS++
	in.Pushed[f.load.pushers[2].log] = pushes(2)[1:]

	report, err := check.Run(in)
	if err != nil {
		t.Fatal(err)
	}
	for place, kinds := range map[check.Place][]check.Kind{
		check.Spool:   {check.Lost, check.Altered},
		check.Archive: {check.Lost, check.Reordered, check.Altered, check.Invented},
		check.Table:   {check.Lost, check.Altered, check.Forked},
		check.Records: {check.Lost, check.Doubled, check.Reordered},
	} {
		for _, kind := range kinds {
			if !report.Has(place, kind) {
				t.Errorf("the checker finds nothing %s in the %s", kind, place)
			}
		}
	}
}

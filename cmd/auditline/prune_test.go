package main

import (
	"testing"
	"time"

	at "github.com/auditline/auditline/internal/archive/archivetest"
)

func TestPruneInTheFolderOfUp(t *testing.T) {
	dir, c := signedFolder(t)
	key, before := "--key="+dir.VerifyKey(), "--before="+time.Unix(at.Epoch+25, 0).Format(time.RFC3339)
	wantVerb(t, exitTrouble, "give a date", "prune", "--before", "01/02/2024", string(dir))
	wantVerb(t, 0, "nothing to remove", "prune", "--before", "2020-01-01", string(dir))
	wantVerb(t, 0, "would remove in all: logs 1, segments 2, records 20", "prune", before, "--dry-run", string(dir))
	wantVerb(t, 0, "intact: 30 records", "verify", key, string(dir))
	wantVerb(t, 0, "removed in all: logs 1, segments 2, records 20", "prune", before, dir.Archive())
	wantVerb(t, 0, "the records before 20 were pruned", "verify", key, string(dir))

	at.Rewrite(t, at.Segment(dir.Archive(), c.Log, 20).Trail(), func(data []byte) []byte { data[300]++; return data })
	wantVerb(t, exitFinding, "nothing was removed", "prune", "--before", "2030-01-01", string(dir))
}

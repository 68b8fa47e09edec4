package verify_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/auditline/auditline/internal/archive"
	at "github.com/auditline/auditline/internal/archive/archivetest"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/recordfiles"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/internal/verify"
	"github.com/auditline/auditline/internal/warehouse"
	"github.com/auditline/auditline/pkg/events"
)

func spans(blocks ...archive.Block) []chain.Span {
	var list []chain.Span
	for _, block := range blocks {
		list = append(list, block.Span)
	}
	return list
}

func TestTable(t *testing.T) {
	f, server := closed(t), clickhouse.Start(t)
	table, err := warehouse.Open(t.Context(), warehouse.Settings{DSN: server.DSN()})
	at.Must(t, err)
	defer table.Close()
	at.Must(t, table.Migrate(t.Context()))
	insert := func(blocks ...archive.Block) {
		_, err := table.NewWriter().Insert(t.Context(), warehouse.Ticket{Token: rand.Text(), Issued: time.Now()}, spans(blocks...))
		at.Must(t, err)
	}
	sql := func(statement string) { clickhouse.Query(t, server.DSN(), statement) }
	alter := func(change string) { sql("ALTER TABLE audit.events " + change + " SETTINGS mutations_sync = 2") }
	check := func() *verify.Result { return f.run(verify.Options{Table: table}) }

	insert(f.blocks[:6]...)
	wantIntact(t, f.run(verify.Options{Table: table, MaxLag: time.Hour}), 70, "10 recent records not there yet")
	wantFinding(t, check(), want{verify.Missing, "web", 50, "audit.events"})
	insert(f.blocks[6])
	wantIntact(t, check(), 70, "70 rows in audit.events")

	changes := []string{
		"actor = 'root'", "action = 'start'", "target = ''", "outcome = 'denied'", "message = 'fine'", "correlation_id = 'x'",
		"fields = map('MESSAGE', 'x'), message = 'x'", "hash = prev_hash", "prev_hash = hash", "seq = 999", "type = 1",
	}
	for i, change := range changes {
		alter(fmt.Sprintf("UPDATE %s WHERE host = 'web' AND id = %d", change, 20+i))
	}
	alter("DELETE WHERE host = 'web' AND id IN (0, 45)")
	sql("DELETE FROM audit.events WHERE host = 'db'")
	sql("INSERT INTO audit.events SELECT * FROM audit.events WHERE id = 47")
	insert(f.web.Next(t, 1), at.NewChain("ghost", 9).Next(t, 1))
	result := check()
	wants := []want{
		{verify.Missing, "web", 0, ""}, {verify.Missing, "web", 45, ""}, {verify.Missing, "db", 0, ""},
		{verify.RowDoubled, "web", 47, ""}, {verify.RowInvented, "web", 60, ""}, {verify.RowInvented, "ghost", 0, ""},
	}
	for i := range changes {
		wants = append(wants, want{verify.Changed, "web", uint64(20 + i), ""})
	}
	for _, w := range wants {
		wantFinding(t, result, w)
	}
	if len(result.Findings) != len(wants) {
		t.Errorf("want %d findings:\n%s", len(wants), text(t, result))
	}
}

func TestTableWithTTL(t *testing.T) {
	f, server := live(t), clickhouse.Start(t)
	table, err := warehouse.Open(t.Context(), warehouse.Settings{DSN: server.DSN(), TTL: warehouse.Retention(24 * time.Hour)})
	at.Must(t, err)
	defer table.Close()
	at.Must(t, table.Migrate(t.Context()))
	f.web.Edit = func(e *events.Event) { e.Time = time.Now().UnixNano() }
	f.append(f.web.Next(t, 1), f.web.Next(t, 4))
	_, err = table.NewWriter().Insert(t.Context(), warehouse.Ticket{Token: "recent", Issued: time.Now()}, spans(f.blocks[7:]...))
	at.Must(t, err)
	wantIntact(t, f.run(verify.Options{Table: table}), 75, "70 records gone, as the table's TTL allows")
	clickhouse.Query(t, server.DSN(), "DELETE FROM audit.events WHERE id = 60")
	wantFinding(t, f.run(verify.Options{Table: table}), want{verify.Missing, "web", 60, "audit.events"})
}

// export writes one file, and leaves it unfinished if finish is false.
func export(t *testing.T, dir string, finish bool, blocks ...archive.Block) {
	at.Must(t, os.MkdirAll(dir, 0o750))
	w, err := recordfiles.Open(recordfiles.Options{Dir: dir, Gzip: true})
	at.Must(t, err)
	at.Must(t, w.Recover(0, true))
	for _, span := range spans(blocks...) {
		_, err := w.Write(span)
		at.Must(t, err)
	}
	_, err = w.Prepare()
	at.Must(t, err)
	at.Must(t, w.Commit())
	if finish {
		at.Must(t, w.Close())
	} else {
		t.Cleanup(func() { at.Must(t, w.Close()) })
	}
}

func TestRecordFiles(t *testing.T) {
	f := closed(t)
	check := func(finished, unfinished []archive.Block) *verify.Result {
		dir := t.TempDir()
		export(t, dir, true, finished...)
		export(t, filepath.Join(dir, "@2"), false, unfinished...)
		return f.run(verify.Options{Paths: []string{dir, f.dir}})
	}
	wantIntact(t, check(f.blocks[3:], f.blocks[:3]), 70, "70 rows")
	wantFinding(t, check(f.blocks[3:], f.blocks[:2]), want{verify.Missing, "web", 10, ""})
	wantFinding(t, check(append(slices.Clone(f.blocks), f.web.Next(t, 1)), nil), want{verify.RowInvented, "web", 60, ".records.gz"})
	if got := wantFinding(t, check(forge(t).blocks, nil), want{verify.Changed, "web", 25, ".records.gz"}); got.Offset == 0 {
		t.Errorf("no offset in %v", got)
	}

	whole, again := t.TempDir(), t.TempDir()
	export(t, whole, true, f.blocks...)
	export(t, again, true, f.blocks[2])
	wantFinding(t, f.run(verify.Options{RecordFiles: []string{whole, again}}), want{verify.RowDoubled, "web", 10, ".records.gz"})
	file := at.Files(t, again)[slices.IndexFunc(at.Files(t, again), func(path string) bool { return filepath.Ext(path) == ".gz" })]
	wantIntact(t, f.run(verify.Options{Paths: []string{f.dir, file}}), 70, "10 rows", "a deleted record would not show")
	at.Rewrite(t, file, func(data []byte) []byte { return data[:len(data)-20] })
	wantFinding(t, f.run(verify.Options{RecordFiles: []string{file}}), want{verify.Changed, "", 0, file})
}

func TestEitherSideMayCatchUpDuringTheCheck(t *testing.T) {
	f, dir := live(t), t.TempDir()
	ahead := f.web.Next(t, 5)
	export(t, dir, true, append(slices.Clone(f.blocks[1:]), ahead)...)
	options := verify.Options{Paths: []string{f.dir}, RecordFiles: []string{dir}}
	wantFinding(t, f.run(options), want{verify.RowInvented, "web", 60, ".records.gz"})
	wantFinding(t, f.run(options), want{verify.Missing, "db", 0, dir})

	// The lag counts from when the archive was written.
	soon := time.Now().Add(time.Hour)
	at.Must(t, os.Chtimes(at.Segment(f.dir, db, 0).Bodies(), soon, soon))
	late := t.TempDir()
	export(t, late, true, f.blocks[0])
	var catchUp errgroup.Group
	catchUp.Go(func() error {
		return errors.Join(f.writer.Append(&ahead.Run, ahead.Span), os.Rename(late, filepath.Join(dir, "@2")))
	})
	options.MaxLag = verify.DefaultMaxLag
	at.Must(t, f.run(options).Err())
	at.Must(t, catchUp.Wait())
}

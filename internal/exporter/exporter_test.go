package exporter_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/internal/exporter"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/recordfiles"
	"github.com/auditline/auditline/internal/restore"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/internal/testenv/procs"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/internal/verify"
	"github.com/auditline/auditline/internal/warehouse"
	"github.com/auditline/auditline/pkg/events"
)

func settings(r *rig.Rig, dsn stage.Secret, dir string) exporter.Settings {
	s := stage.Defaults[exporter.Settings]()
	s.Settings, s.DSN, s.RecordsDir = r.Settings, dsn, dir
	return s
}

const hosts = 8

func pushRound(t *testing.T, r *rig.Rig, seq uint64) {
	for host := range hosts {
		r.Push(t, events.Log{Host: fmt.Sprint("web-", host), ID: 1}, seq)
	}
}

// compare checks that the files, and the table if there is one, hold each archived record once.
func compare(t *testing.T, r *rig.Rig, want uint64, dsn stage.Secret, dirs ...string) {
	t.Helper()
	r.AwaitArchived(t)
	options := verify.Options{Paths: []string{r.ArchiveDir}, RecordFiles: dirs}
	if dsn != "" {
		db, err := warehouse.Open(t.Context(), warehouse.Settings{DSN: dsn})
		rig.Must(t, err)
		defer db.Close()
		if options.Table = db; strings.TrimSpace(clickhouse.Query(t, dsn, "SELECT count() FROM audit.events")) != fmt.Sprint(want) {
			t.Error("the table has the wrong number of rows")
		}
	}
	result, err := verify.Run(t.Context(), options)
	rig.Must(t, err)
	rig.Must(t, result.Err())
	if lines := procs.Auditline(t, nil, append([]string{"cat"}, dirs...)...); result.Records != want || uint64(strings.Count(lines, "\n")) != want {
		t.Errorf("%d archived and %d in files, want %d", result.Records, strings.Count(lines, "\n"), want)
	}
}

func awaitSinks(t *testing.T, r *rig.Rig) {
	r.AwaitTaken(t, bus.SinkRecords)
	r.AwaitTaken(t, bus.SinkClickHouse)
}

func TestReplicasWriteEachEventOnceEvenWhenTheBrokerLosesWrites(t *testing.T) {
	t.Parallel()
	r, dsn := rig.Start(t), clickhouse.Start(t).DSN()
	dirA, dirB := t.TempDir(), t.TempDir()
	a := rig.Run(t, settings(r, dsn, dirA), exporter.Run)
	pushRound(t, r, 1)
	awaitSinks(t, r)
	loseWrites := r.SnapshotStore(t)
	pushRound(t, r, 2)
	awaitSinks(t, r)
	r.AwaitArchived(t)
	b := rig.Run(t, settings(r, dsn, dirB), exporter.Run)
	b.AwaitReady(t)
	pushRound(t, r, 3)
	awaitSinks(t, r)
	r.AwaitArchived(t)
	loseWrites()
	pushRound(t, r, 4)
	awaitSinks(t, r)
	a.Stop()
	pushRound(t, r, 5)
	awaitSinks(t, r)
	b.Stop()
	compare(t, r, 5*hosts, dsn, dirA, dirB)
}

func TestTheNextOwnerRepeatsAnUnfinishedInsertUnderItsToken(t *testing.T) {
	t.Parallel()
	r, dsn, dir := rig.Start(t), clickhouse.Start(t).DSN(), t.TempDir()
	log := events.Log{Host: "web-1", ID: 1}
	r.Collect(t, log, events.Event{Time: 1}, events.Event{Time: 2})
	// A replica stores its intent, and its insert is then held up.
	stored := make(chan error, 1)
	slow := rig.Run(t, 0, func(ctx context.Context, _ int, env stage.Env) error {
		group.NewMember(r.Bus, bus.SinkClickHouse, "", env.Log).Run(ctx, env.Ready, func(ctx context.Context, term *group.Term) error {
			_, err := term.Update(ctx, func(roster *group.Roster) {
				roster.Intend(group.Intent{Token: "slow", Partitions: term.Partitions, From: term.Positions(term.Start), To: r.Head(t, log).Position})
			})
			stored <- err
			<-ctx.Done()
			return nil
		})
		return nil
	})
	rig.Must(t, <-stored)
	slow.Stop()
	r.Collect(t, log, events.Event{Time: 3})
	next := rig.Run(t, settings(r, dsn, dir), exporter.Run)
	awaitSinks(t, r)
	next.Stop()

	// The held-up insert asked what the table holds long ago, and lands only now.
	clickhouse.Query(t, dsn, "INSERT INTO audit.events SETTINGS insert_deduplication_token = 'slow/197001/0' FORMAT Native\n"+
		clickhouse.Query(t, dsn, "SELECT * FROM audit.events WHERE id < 2 FORMAT Native"))
	compare(t, r, 3, dsn, dir)
}

func TestASinkThatIsDownDelaysNoOtherAndCatchesUp(t *testing.T) {
	t.Parallel()
	r, dir := rig.Start(t), t.TempDir()
	down := rig.Run(t, settings(r, stage.Secret("http://"+procs.FreeAddr(t)), dir), exporter.Run)
	pushRound(t, r, 1)
	r.AwaitTaken(t, bus.SinkRecords)
	if down.Ready() == nil || group.CaughtUp(t.Context(), r.Bus, bus.SinkClickHouse) == nil {
		t.Fatal("the exporter must be unready, and its table behind")
	}
	down.Stop()
	dsn := clickhouse.Start(t).DSN()
	back := rig.Run(t, settings(r, dsn, dir), exporter.Run)
	awaitSinks(t, r)
	back.Stop()
	compare(t, r, hosts, dsn, dir)
}

func TestRestoreFillsHolesAndCanBeRepeated(t *testing.T) {
	t.Parallel()
	r, dsn, dir := rig.Start(t), clickhouse.Start(t).DSN(), t.TempDir()
	pushRound(t, r, 1)
	r.Trim(t)
	running := rig.Run(t, settings(r, dsn, dir), exporter.Run)
	pushRound(t, r, 2)
	r.AwaitArchived(t)
	source, err := restore.Open(t.Context(), []string{r.ArchiveDir}, nil)
	rig.Must(t, err)
	running.AwaitReady(t)
	rig.Must(t, restore.AwaitExporters(t.Context(), r.Bus, bus.SinkClickHouse))
	db, err := warehouse.Open(t.Context(), warehouse.Settings{DSN: dsn})
	rig.Must(t, err)
	defer db.Close()
	options := recordfiles.Options{Dir: dir}
	if _, err := source.Records(t.Context(), options); !errors.Is(err, durable.ErrLocked) {
		t.Fatalf("restore wrote beside a running exporter: %v", err)
	}
	r.AwaitTaken(t, bus.SinkRecords)
	running.Stop()
	for _, want := range []int{hosts, 0} {
		rows, errRows := source.ClickHouse(t.Context(), db)
		records, errRecords := source.Records(t.Context(), options)
		if rig.Must(t, errors.Join(errRows, errRecords)); rows != want || records != want {
			t.Errorf("%d rows and %d records added, want %d", rows, records, want)
		}
	}
	compare(t, r, 2*hosts, dsn, dir)
}

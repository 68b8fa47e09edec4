package chaos

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/internal/testenv/procs"
	"github.com/auditline/auditline/test/chaos/check"
)

const (
	// handoverTime is about what measureHandovers takes.
	handoverTime = 12 * time.Second
	// A larger run is not worth checking twice.
	maxTampered = 1_000_000
)

func TestFaults(t *testing.T) {
	f := startFleet(t, "")
	schedule := f.plan(*seedFlag, *faultsFlag)
	t.Logf("seed %d: %d faults, planned over %v; follow them in %s", *seedFlag, len(schedule), lengthOf(schedule), f.timeline.Name())
	f.startLoad(*seedFlag, *eventsFlag, handoverTime+lengthOf(schedule))
	f.measureHandovers()

	began := time.Now()
	f.carryOut(schedule)
	rows, _ := clickhouse.Try(stage.Secret(f.tableURL), "SELECT count() FROM audit.events") // Only for the report.
	t.Logf("the faults took %v, by when the table had %s rows", time.Since(began).Round(time.Second), rows)
	began = time.Now()
	f.drain()
	t.Logf("the sinks had caught up %v later", time.Since(began).Round(time.Second))

	report, err := f.check()
	if err != nil {
		t.Error(err)
	}
	for _, finding := range report.Findings {
		t.Error(finding)
	}
	sent := report.Pushed
	for _, sender := range f.load.senders {
		sent += sender.Sent
	}
	if sent < *eventsFlag {
		t.Errorf("only %d of %d events were sent", sent, *eventsFlag)
	}
	if result := f.verify(); result.Status != 0 {
		t.Errorf("auditline verify: exit %d\n%s%s", result.Status, result.Stdout, result.Stderr)
	}
	t.Logf("%d events were spooled and %d pushed; the archive has %d, the table %d, the RECORDSTREAM files %d",
		report.Spooled, report.Pushed, report.Held[check.Archive], report.Held[check.Table], report.Held[check.Records])
	t.Logf("%d datagrams met a killed collector or a full disk, under %d loss events; %d findings",
		report.Unspooled, report.LossEvents, len(report.Findings))

	if !f.keep() && sent <= maxTampered {
		t.Run("the checker sees tampering", f.tamper)
	}
}

// drain ends the load, lets the sinks catch up, and stops every stage.
func (f *fleet) drain() {
	f.note("draining")
	// A spare that left while NATS was away has a commit to settle, as after a kill.
	together(slices.DeleteFunc(spares(f), func(m *member) bool { return !exists(m.logPath()) }), (*member).start)
	f.load.finish()
	for _, m := range f.collectors {
		f.expect(m.name+" has had its events chained", m.allChained)
	}
	together(slices.Concat(f.collectors, f.syncers), (*member).stop)
	f.expect("the sinks have caught up", f.sinksCaughtUp)
	f.stopStages()
}

func (m *member) allChained() error {
	if err := m.ready(); err != nil {
		return err
	}
	unchained, err := procs.Metric(m.monitor, "auditline_collector_unchained_events")
	if err == nil && unchained > 0 {
		err = fmt.Errorf("%v events are not chained", unchained)
	}
	return err
}

func (f *fleet) sinksCaughtUp() error {
	for _, m := range slices.Concat(f.chainers, f.exporters) {
		if m.pid() == 0 {
			continue
		} else if err := m.ready(); err != nil {
			return fmt.Errorf("%s: %w", m.name, err)
		}
	}
	for _, sink := range allSinks {
		if err := group.CaughtUp(f.t.Context(), f.observer, sink); err != nil {
			return err
		}
	}
	return nil
}

func (f *fleet) stopStages() {
	together(slices.Concat(f.collectors, f.syncers, f.chainers, f.exporters), (*member).stop)
	f.load.stopCopying()
	f.load.copying.Wait()
	for _, m := range f.members() {
		if lines := m.crashes(); lines != nil {
			f.fail("%s crashed: see %s\n%s", m.name, m.logPath(), strings.Join(lines, ""))
		}
	}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func volumesOf(members []*member) (dirs []string) {
	for _, m := range members {
		if exists(m.dataDir()) {
			dirs = append(dirs, m.dataDir())
		}
	}
	return dirs
}

func (f *fleet) evidence() check.Input {
	in := check.Input{
		Senders: f.load.senders, Pushed: map[check.Log][]check.Push{},
		Archives: volumesOf(f.chainers), RecordDirs: volumesOf(f.exporters), TableURL: f.tableURL,
	}
	for i, m := range f.collectors {
		in.Senders[i].Harmed = m.killed || m.disk.fullSince(time.Time{})
	}
	for _, p := range f.load.pushers {
		in.Pushed[p.log] = p.offered
	}
	return in
}

func (f *fleet) check() (*check.Report, error) {
	f.note("checking")
	defer f.note("checked")
	return check.Run(f.evidence())
}

func (f *fleet) verify() procs.Result {
	args := append([]string{"verify", "--key", f.path("keys", "verify.key")}, volumesOf(f.chainers)...)
	return procs.Run(f.t, procs.Command(f.t, nil, "auditline", args...))
}

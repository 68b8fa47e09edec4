package chaos

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/group"
)

var allSinks = []string{bus.SinkArchive, bus.SinkClickHouse, bus.SinkRecords}

func (f *fleet) replicasOf(sink string) []*member {
	if sink == bus.SinkArchive {
		return f.chainers
	}
	return f.exporters
}

// shares returns how many of a sink's partitions each of some running replicas
// owns. It fails unless they own them all, evenly.
func (f *fleet) shares(sink string, replicas []*member) ([]int, error) {
	roster, _, err := group.Read(f.t.Context(), f.observer, sink)
	if err != nil {
		return nil, err
	}
	var shares []int
	total := 0
	for _, m := range replicas {
		pid, share := m.pid(), 0
		if pid == 0 {
			continue
		}
		for _, slot := range roster.Slots {
			if strings.HasSuffix(roster.Members[slot.Owner].Name, fmt.Sprintf("[%d]", pid)) {
				share++
			}
		}
		shares, total = append(shares, share), total+share
	}
	if total < len(roster.Slots) || slices.Max(shares) > slices.Min(shares)+1 {
		return nil, fmt.Errorf("the replicas of %s own %v of %d partitions", sink, shares, len(roster.Slots))
	}
	return shares, nil
}

func (f *fleet) evenShares(sinks ...string) error {
	for _, sink := range sinks {
		if _, err := f.shares(sink, f.replicasOf(sink)); err != nil {
			return err
		}
	}
	return nil
}

// measureHandovers starts the spare chainer and exporter and ends them again, in
// both ways. It reports how long it takes until all partitions are shared evenly.
func (f *fleet) measureHandovers() {
	spares := []*member{f.chainers[standingCount], f.exporters[standingCount]}
	for _, step := range []struct {
		name  string
		do    func(*member)
		among int
	}{
		{"a start", (*member).start, standingCount + 1},
		{"a clean stop (goal 2s)", (*member).stop, standingCount},
		{"another start", (*member).start, standingCount + 1},
		{"SIGKILL (goal 15s)", (*member).kill, standingCount},
	} {
		f.note("measuring the handover after %s", step.name)
		began, results := time.Now(), make([]string, len(allSinks))
		var all sync.WaitGroup
		all.Go(func() { together(spares, step.do) })
		for i, sink := range allSinks {
			all.Go(func() {
				f.expect("partitions have moved after "+step.name, func() error {
					shares, err := f.shares(sink, f.replicasOf(sink)[:step.among])
					if err == nil && len(shares) != step.among {
						err = fmt.Errorf("%d replicas are running", len(shares))
					}
					results[i] = fmt.Sprintf("%s %.2fs %v", sink, time.Since(began).Seconds(), shares)
					return err
				})
			})
		}
		all.Wait()
		f.t.Logf("even shares after %s: %s", step.name, strings.Join(results, ", "))
	}
}

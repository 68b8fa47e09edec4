package status

import (
	"context"
	"maps"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/presence"
	"github.com/auditline/auditline/internal/report"
)

var (
	allRoles   = []bus.Role{bus.RoleChainer, bus.RoleExporter, bus.RoleSyncer}
	allSinks   = []string{bus.SinkArchive, bus.SinkClickHouse, bus.SinkRecords}
	allStreams = []string{bus.RawStream, bus.ChainedStream, bus.DeadStream}
)

// snapshot is what the broker holds, before any judgement.
type snapshot struct {
	deployment bus.Deployment
	// now is the broker's time as reading began, so slow reading makes nothing look old.
	now     time.Time
	rawWait time.Duration
	streams map[string]bus.Usage
	reports map[bus.Role][]report.Stored
	sinks   map[string]sinkState
	heard   presence.Hosts
	tips    []bus.Tip
}

type sinkState struct {
	roster  group.Roster
	written time.Time
	oldest  bus.Position
}

func read(ctx context.Context, b *bus.Bus) (s snapshot, err error) {
	s = snapshot{
		deployment: b.Deployment(), streams: map[string]bus.Usage{}, reports: map[bus.Role][]report.Stored{},
		sinks: map[string]sinkState{}, heard: presence.Hosts{},
	}
	if s.now, err = b.Now(ctx); err != nil {
		return s, err
	}
	if s.rawWait, err = b.RawWait(ctx); err != nil {
		return s, err
	}
	for _, name := range allStreams {
		if s.streams[name], err = b.Usage(ctx, name); err != nil {
			return s, err
		}
	}
	for _, role := range allRoles {
		if s.reports[role], err = report.Load(ctx, b, role); err != nil {
			return s, err
		}
	}
	for _, name := range allSinks {
		if s.sinks[name], err = readSink(ctx, b, name); err != nil {
			return s, err
		}
	}
	for partition := range s.deployment.Partitions {
		hosts, err := presence.Load(ctx, b, partition)
		if err != nil {
			return s, err
		}
		maps.Copy(s.heard, hosts)
	}
	// Heads come last, so that they are never older than what collectors said they had spooled.
	s.tips, err = b.Heads(ctx, "")
	return s, err
}

func readSink(ctx context.Context, b *bus.Bus, name string) (sinkState, error) {
	roster, entry, err := group.Read(ctx, b, name)
	if err != nil {
		return sinkState{}, err
	}
	oldest, err := group.Oldest(ctx, b, roster)
	return sinkState{roster: roster, written: time.Unix(0, entry.Time), oldest: oldest}, err
}

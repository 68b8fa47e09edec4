package status

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/presence"
	"github.com/auditline/auditline/internal/report"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

var (
	now      = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	defaults = Options{MaxLag: DefaultMaxLag}
)

func ago(d time.Duration) time.Time { return now.Add(-d) }

func tip(host string, kind chain.Kind, seqs string, age time.Duration) bus.Tip {
	set, _ := events.ParseRangeSet(seqs)
	return bus.Tip{
		Log: events.Log{Host: host, ID: 7}, Position: bus.Position{Seq: 5, Time: ago(age).UnixNano()},
		Head: chain.Head{Kind: kind, Seqs: set, Link: chain.Link{Next: set.Count(), Timestamp: uint64(ago(age).UnixNano())}},
	}
}

func sink(members map[string]group.Presence, silence, lag time.Duration) sinkState {
	s := sinkState{written: ago(silence), roster: group.Roster{
		Members: members, Slots: []group.Slot{{Owner: "a", Position: bus.Position{Seq: 5, Time: ago(2 * time.Second).UnixNano()}}},
	}}
	if lag > 0 {
		s.oldest = bus.Position{Seq: 6, Time: ago(lag).UnixNano()}
	}
	return s
}

var one = map[string]group.Presence{"a": {Name: "node[1]"}}

func replica(silence time.Duration, r report.Report) []report.Stored {
	r.Name, r.Version, r.Uptime = "node[1]", "v1", time.Hour
	return []report.Stored{{Report: r, Time: ago(silence)}}
}

// healthy has a records sink, no ClickHouse, and one host.
func healthy() snapshot {
	return snapshot{
		now: now, deployment: bus.Deployment{ID: "d", Partitions: 1},
		streams: map[string]bus.Usage{bus.RawStream: {Limit: 1 << 20}, bus.ChainedStream: {Messages: 5, Bytes: 1 << 18, Limit: 1 << 20}, bus.DeadStream: {Limit: 1 << 20}},
		reports: map[bus.Role][]report.Stored{
			bus.RoleChainer: replica(0, report.Report{Signing: true, Sinks: []string{bus.SinkRecords}}), bus.RoleExporter: replica(0, report.Report{}),
		},
		sinks: map[string]sinkState{bus.SinkArchive: sink(one, 0, 0), bus.SinkRecords: sink(one, 0, time.Second), bus.SinkClickHouse: sink(nil, time.Hour, time.Hour)},
		heard: presence.Hosts{"web": {LogID: 7, At: ago(10 * time.Second).Unix(), Spooled: 9}},
		tips:  []bus.Tip{tip("web", chain.Collected, "1-9", 3*time.Second)},
	}
}

func codes(s *Status) string {
	var list []string
	for _, problem := range s.Problems {
		list = append(list, problem.Code)
	}
	for _, warning := range s.Warnings {
		list = append(list, "warn:"+warning.Code)
	}
	return strings.Join(list, " ")
}

func TestPipelineFindings(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*snapshot)
		want   string
	}{
		"healthy":         {func(*snapshot) {}, ""},
		"exporter left":   {func(s *snapshot) { s.sinks[bus.SinkRecords] = sink(nil, 0, 0) }, "sink_down"},
		"exporter killed": {func(s *snapshot) { s.sinks[bus.SinkRecords] = sink(one, time.Minute, 0) }, "sink_down"},
		"chainer killed":  {func(s *snapshot) { s.sinks[bus.SinkArchive] = sink(one, time.Minute, 0) }, "sink_down"},
		"slow sink":       {func(s *snapshot) { s.sinks[bus.SinkRecords] = sink(one, 0, time.Hour) }, "sink_behind"},
		"unexpected sink": {func(s *snapshot) { s.sinks[bus.SinkClickHouse] = sink(one, 0, 0) }, "warn:sink_unexpected"},
		"slow chainer":    {func(s *snapshot) { s.rawWait = time.Hour }, "chaining_behind"},
		"no key":          {func(s *snapshot) { s.reports[bus.RoleChainer][0].Signing = false }, "warn:not_signing"},
		"starting":        {func(s *snapshot) { s.reports[bus.RoleExporter][0].Unready = "starting" }, ""},
		"not ready": {func(s *snapshot) {
			s.reports[bus.RoleExporter] = replica(0, report.Report{Unready: "disk full", UnreadyFor: time.Minute})
		}, "not_ready"},
		"syncer killed":  {func(s *snapshot) { s.reports[bus.RoleSyncer] = replica(time.Hour, report.Report{}) }, "syncer_down"},
		"syncer stopped": {func(s *snapshot) { s.reports[bus.RoleSyncer] = replica(time.Hour, report.Report{Stopped: true}) }, ""},
		"syncer replaced": {func(s *snapshot) {
			s.reports[bus.RoleSyncer] = append(replica(time.Hour, report.Report{}), replica(0, report.Report{})...)
		}, ""},
		"dead letter": {func(s *snapshot) { s.streams[bus.DeadStream] = bus.Usage{Messages: 1, Limit: 100} }, "dead_letters"},
		"crowded":     {func(s *snapshot) { s.streams[bus.ChainedStream] = bus.Usage{Bytes: 90, Limit: 100} }, "warn:stream_nearly_full"},
		"full":        {func(s *snapshot) { s.streams[bus.ChainedStream] = bus.Usage{Bytes: 100, Limit: 100} }, "stream_full"},
	} {
		found := healthy()
		c.change(&found)
		if s := judge(found, defaults); codes(s) != c.want || s.OK != (c.want == "" || strings.HasPrefix(c.want, "warn:")) {
			t.Errorf("%s: got %q, ok %v; want %q", name, codes(s), s.OK, c.want)
		}
	}
}

func TestHostStates(t *testing.T) {
	recently, quiet := ago(10*time.Second).Unix(), tip("h", chain.Collected, "1-9", time.Hour)
	for _, c := range []struct {
		heard       presence.Heard
		tip         bus.Tip
		state, want string
	}{
		{presence.Heard{At: recently, Spooled: 9}, quiet, "idle", ""},
		{presence.Heard{At: ago(5 * time.Minute).Unix(), Spooled: 9}, quiet, "silent", "host_silent"},
		{presence.Heard{At: recently, Stopped: true}, quiet, "stopped", "host_stopped"},
		{presence.Heard{At: recently, Waiting: "why"}, quiet, "waiting", "host_waiting"},
		{presence.Heard{At: recently, Spooled: 10}, quiet, "stuck", "host_stuck"},
		{presence.Heard{At: now.Unix(), Spooled: 10}, quiet, "active", ""},
		{presence.Heard{At: recently, Spooled: 1e6}, tip("h", chain.Collected, "1-9", 0), "active", ""},
		{presence.Heard{}, quiet, "retired", ""},
		{presence.Heard{}, tip("h", chain.Pushed, "1-9", time.Hour), "pushed", ""},
		{presence.Heard{}, tip("h", chain.Pushed, "1-3,6", 0), "pushed", "gaps"},
		{presence.Heard{}, tip("h", chain.Pushed, "5-6", 0), "pushed", "warn:gaps"},
		{presence.Heard{}, tip("h", chain.Mirrored, "1-3,6", 0), "mirrored", "warn:gaps"},
		{presence.Heard{}, tip("h", chain.Imported, "2-3,6", 0), "imported", ""},
	} {
		found := healthy()
		found.heard, found.tips = presence.Hosts{}, []bus.Tip{c.tip}
		if c.heard.LogID = 7; c.heard.At != 0 {
			found.heard["h"] = c.heard
		}
		if s := judge(found, defaults); string(s.Hosts[0].State) != c.state || codes(s) != c.want || s.Hosts[0].OK != s.OK {
			t.Errorf("got %+v and %q; want %s and %q", s.Hosts[0], codes(s), c.state, c.want)
		}
		if s := judge(found, Options{MaxLag: DefaultMaxLag, Ignore: func(string) bool { return true }}); codes(s) != "" || !s.Hosts[0].OK {
			t.Errorf("an ignored %s host gave %q", c.state, codes(s))
		}
	}
}

func TestForms(t *testing.T) {
	found := healthy()
	found.tips = append(found.tips, tip("z\x1b[2J\n", chain.Pushed, "1-3,6,8", time.Second))
	s := judge(found, defaults)
	encoded, err := json.MarshalIndent(s, "", "  ")
	if err != nil {
		t.Fatal(err)
	}
	for name, got := range map[string][]byte{"status-v1.json": append(encoded, '\n'), "status.txt": s.Text(DefaultHostRows)} {
		if want := testenv.Golden(t, name, got); string(got) != string(want) {
			t.Errorf("%s is now:\n%s", name, got)
		}
	}
}

// fleet has 10,000 hosts, of which the last 1,000 are silent.
func fleet() snapshot {
	found := healthy()
	found.heard, found.tips = presence.Hosts{}, nil
	for i := range 10_000 {
		name := fmt.Sprintf("host-%04d", i)
		found.tips = append(found.tips, tip(name, chain.Collected, "1-9", time.Hour))
		found.heard[name] = presence.Heard{LogID: 7, At: ago(time.Duration(i/9000) * time.Hour).Unix(), Spooled: 9}
	}
	return found
}

func TestALargeFleetFitsOneScreen(t *testing.T) {
	text := string(judge(fleet(), defaults).Text(DefaultHostRows))
	for _, want := range []string{"host-9004 and 995 more\n", "Hosts: 1000 silent, 9000 idle\n", "\nhost-9019  silent", "and 9980 more"} {
		if !strings.Contains(text, want) || strings.Count(text, "\n") > 45 {
			t.Fatalf("too long, or without %q:\n%s", want, text)
		}
	}
}

func BenchmarkJudgeFleet(b *testing.B) {
	found := fleet()
	for b.Loop() {
		judge(found, defaults).Text(DefaultHostRows)
	}
}

package status

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/report"
)

const (
	// A sink's replicas remove each other when they die, so this is about the last of them.
	rosterStaleAfter = 2 * group.DeadAfter
	// unreadyGrace lets a replica start, or ride out the election of a NATS leader.
	unreadyGrace = 15 * time.Second
	// Nothing says that a deployment should have a syncer, so one that died is missed this long.
	syncerMissedFor = 24 * time.Hour
	nearlyFull      = 0.8
)

// Stage is the chainer, the exporter or the syncer.
type Stage struct {
	Name     string    `json:"name"`
	Replicas []Replica `json:"replicas"`
}

// Replica is one running process of a stage.
type Replica struct {
	Name    string  `json:"name"`
	Version string  `json:"version"`
	Uptime  Seconds `json:"uptime_seconds"`
	Ready   bool    `json:"ready"`
	// Reason is why it is not ready.
	Reason string `json:"reason,omitempty"`
}

// SinkState is a sink's state in a word.
type SinkState string

// The states of a sink.
const (
	SinkRunning SinkState = "running"
	SinkBehind  SinkState = "behind"
	// SinkDown is expected by the chainers, and nobody runs it.
	SinkDown SinkState = "down"
	// SinkUnused is neither expected nor run.
	SinkUnused SinkState = "unused"
)

// Sink is one of the groups that read CHAINED.
type Sink struct {
	Name     string    `json:"name"`
	State    SinkState `json:"state"`
	Expected bool      `json:"expected"`
	// Lag is the age of the oldest message that it has not taken.
	Lag      Seconds `json:"lag_seconds"`
	Replicas []Share `json:"replicas"`
}

// Share is the part of a sink that one replica works on.
type Share struct {
	Name       string `json:"name"`
	Partitions []int  `json:"partitions"`
}

// Stream is how full a stream is.
type Stream struct {
	Name     string `json:"name"`
	Messages uint64 `json:"messages"`
	Bytes    uint64 `json:"bytes"`
	Limit    uint64 `json:"limit_bytes"`
	// Lag is RAW's alone: how long its oldest message has waited for a chainer.
	Lag Seconds `json:"lag_seconds,omitempty"`
}

// Checkpoint says how far checkpoints reach.
type Checkpoint struct {
	// Last is when the newest message that a checkpoint covers was chained.
	Last time.Time `json:"last,omitzero"`
	// Signed means that every chainer has a key.
	Signed bool `json:"signed"`
	// Pending counts the logs that have grown since their last checkpoint.
	Pending int `json:"pending_logs"`
}

func (s snapshot) live(role bus.Role) []report.Stored {
	return slices.DeleteFunc(slices.Clone(s.reports[role]), func(r report.Stored) bool { return !r.Live(s.now) })
}

// latest returns a stage's live reports, or else the last one that it made.
func (s snapshot) latest(role bus.Role) []report.Stored {
	if live := s.live(role); len(live) > 0 || len(s.reports[role]) == 0 {
		return live
	}
	return []report.Stored{slices.MaxFunc(s.reports[role], func(a, b report.Stored) int { return a.Time.Compare(b.Time) })}
}

func (s snapshot) expects(sink string) bool {
	return sink == bus.SinkArchive ||
		slices.ContainsFunc(s.latest(bus.RoleChainer), func(r report.Stored) bool { return slices.Contains(r.Sinks, sink) })
}

func (j judgement) judgeSinks() {
	for _, name := range allSinks {
		found := j.sinks[name]
		sink := Sink{Name: name, State: SinkRunning, Expected: j.expects(name), Replicas: []Share{}}
		if j.now.Sub(found.written) <= rosterStaleAfter {
			for id, member := range found.roster.Members {
				sink.Replicas = append(sink.Replicas, Share{member.Name, append([]int{}, found.roster.Owned(id)...)})
			}
			slices.SortFunc(sink.Replicas, func(a, b Share) int { return cmp.Compare(a.Name, b.Name) })
		}
		if found.oldest.Seq != 0 {
			sink.Lag = seconds(j.now.Sub(instant(found.oldest.Time)))
		}
		switch idle := len(sink.Replicas) == 0; {
		case idle && !sink.Expected:
			sink.State, sink.Lag = SinkUnused, 0
		case idle && name == bus.SinkArchive:
			sink.State = SinkDown
			j.problem("sink_down", "no chainer is working, so nothing is chained or archived and no collector is heard: start one")
		case idle:
			sink.State = SinkDown
			j.problem("sink_down", fmt.Sprintf("no exporter writes the %s sink: start one, or take the sink out of the chainers' AUDITLINE_SINKS", name))
		case sink.Lag.duration() > j.MaxLag:
			sink.State = SinkBehind
			j.problem("sink_behind", fmt.Sprintf("the %s sink is %v behind: see its replicas' logs, or add a replica", name, sink.Lag))
		}
		if len(sink.Replicas) > 0 && !sink.Expected && len(j.reports[bus.RoleChainer]) > 0 {
			j.warning("sink_unexpected", fmt.Sprintf("the %s sink runs, but messages are not kept for it: add it to the chainers' AUDITLINE_SINKS", name))
		}
		j.Sinks = append(j.Sinks, sink)
	}
}

func (j judgement) judgeStages() {
	for _, role := range allRoles {
		stage := Stage{Name: string(role), Replicas: []Replica{}}
		for _, r := range j.live(role) {
			age := max(j.now.Sub(r.Time), 0)
			stage.Replicas = append(stage.Replicas, Replica{r.Name, r.Version, seconds(r.Uptime + age), r.Unready == "", r.Unready})
			if r.Unready != "" && r.UnreadyFor >= unreadyGrace {
				j.problem("not_ready", fmt.Sprintf("%s %s has not been ready for %s: %s", role, r.Name, brief(r.UnreadyFor+age), r.Unready))
			}
		}
		j.Stages = append(j.Stages, stage)
	}
	for _, last := range j.latest(bus.RoleSyncer) {
		if age := j.now.Sub(last.Time); !last.Live(j.now) && !last.Stopped && age < syncerMissedFor {
			j.problem("syncer_down", fmt.Sprintf("no syncer is running, and %s did not stop cleanly; it was last heard from %s ago", last.Name, brief(age)))
		}
	}
}

func (j judgement) judgeStreams() {
	for _, name := range allStreams {
		usage := j.streams[name]
		stream := Stream{Name: name, Messages: usage.Messages, Bytes: usage.Bytes, Limit: usage.Limit}
		if name == bus.RawStream {
			if stream.Lag = seconds(j.rawWait); j.rawWait > j.MaxLag {
				j.problem("chaining_behind", fmt.Sprintf("events have waited %v in RAW for a chainer", stream.Lag))
			}
		}
		switch {
		case name == bus.DeadStream && usage.Messages > 0:
			j.problem("dead_letters", count(int(usage.Messages), "message")+" could not be read: see `auditline dead list`")
		case usage.Limit == 0:
		case usage.Bytes >= usage.Limit:
			j.problem("stream_full", fmt.Sprintf("%s is full, so events wait in the collectors' spools", name))
		case stream.used() >= nearlyFull:
			j.warning("stream_nearly_full", fmt.Sprintf("%s is %.0f%% full", name, 100*stream.used()))
		}
		j.Streams = append(j.Streams, stream)
	}
}

func (s Stream) used() float64 { return float64(s.Bytes) / float64(max(s.Limit, 1)) }

// checkpointed relies on the archive storing its position only after it has signed.
func (s snapshot) checkpointed(tip bus.Tip) bool {
	slots := s.sinks[bus.SinkArchive].roster.Slots
	return slots[bus.Partition(tip.Log.Host, len(slots))].Position.Covers(tip.Position)
}

func (j judgement) judgeCheckpoint() {
	var last int64
	for _, slot := range j.sinks[bus.SinkArchive].roster.Slots {
		last = max(last, slot.Position.Time)
	}
	chainers := j.latest(bus.RoleChainer)
	j.Checkpoint = Checkpoint{Last: instant(last), Signed: len(chainers) > 0}
	for _, chainer := range chainers {
		if !chainer.Signing {
			j.Checkpoint.Signed = false
			j.warning("not_signing", fmt.Sprintf("chainer %s signs nothing: give it AUDITLINE_SIGNING_KEY_FILE, from `auditline keygen`", chainer.Name))
		}
	}
	for _, tip := range j.tips {
		if !j.checkpointed(tip) {
			j.Checkpoint.Pending++
		}
	}
}

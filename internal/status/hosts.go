package status

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/presence"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// A live collector whose last event is older than this is idle.
	idleAfter = time.Minute
	// inFlight is how long a spooled event may take to be chained on a quiet host.
	inFlight = 3 * time.Second
	// A finding names this many hosts, and a log this many gaps. Both also give the total.
	namedHosts = 5
	namedGaps  = 10
)

// HostState is a host's state in a word. A host without a collector has its log's kind instead.
type HostState string

// The states of a host with a collector.
const (
	Active HostState = "active"
	// Idle collectors are heard from, and have had nothing to send.
	Idle HostState = "idle"
	// Silent collectors are dead or cut off.
	Silent HostState = "silent"
	// Stopped collectors said so as they ended.
	Stopped HostState = "stopped"
	// Waiting collectors are held back by a chainer that is not sure of their head.
	Waiting HostState = "waiting"
	// Stuck collectors are heard from, but what they have spooled is not being chained.
	Stuck HostState = "stuck"
	// Retired hosts have a collected log, and no collector that is still expected.
	Retired HostState = "retired"
)

// hostTrouble lists the states that are problems, with the text that follows a count of hosts.
var hostTrouble = []struct {
	state HostState
	text  string
}{
	{Silent, "silent, with a collector that is dead or cut off"},
	{Stopped, "with a stopped collector"},
	{Waiting, "held back by a chainer"},
	{Stuck, "with spooled events that are not being chained"},
}

// Host is one origin of logs.
type Host struct {
	Name  string    `json:"host"`
	State HostState `json:"state"`
	// OK is false if the host is among the problems.
	OK      bool `json:"ok"`
	Ignored bool `json:"ignored,omitempty"`
	// Reason is why it is waiting.
	Reason    string    `json:"reason,omitempty"`
	LastHeard time.Time `json:"last_heard,omitzero"`
	LastEvent time.Time `json:"last_event,omitzero"`
	Events    uint64    `json:"events"`
	// Unchained counts the events that were spooled when it was last heard, and are not chained yet.
	Unchained uint64 `json:"unchained"`
	Logs      []Log  `json:"logs"`
}

// Log is one chain.
type Log struct {
	ID     uint64 `json:"log_id"`
	Kind   string `json:"kind"`
	Events uint64 `json:"events"`
	// Checkpointed means that a checkpoint covers all of it.
	Checkpointed bool `json:"checkpointed"`
	// Missing counts the absent seqs below the highest. It is 0 for an imported log, where they are normal.
	Missing uint64 `json:"missing"`
	// Gaps holds the first of them, as in "4-6,9".
	Gaps string `json:"gaps,omitempty"`

	// owed means that a peer has yet to send events from the middle of the log.
	owed bool
}

func (h Host) missing() (total uint64) {
	for _, log := range h.Logs {
		total += log.Missing
	}
	return total
}

func (h Host) owed() bool { return slices.ContainsFunc(h.Logs, func(log Log) bool { return log.owed }) }

// concern orders hosts: problems, then gaps, then the rest, then the ignored.
func (h Host) concern() int {
	switch {
	case h.Ignored:
		return 3
	case !h.OK:
		return 0
	case h.missing() > 0:
		return 1
	}
	return 2
}

func (j judgement) judgeHosts() {
	logs := map[string][]bus.Tip{}
	for name := range j.heard {
		logs[name] = nil
	}
	for _, tip := range j.tips {
		logs[tip.Log.Host] = append(logs[tip.Log.Host], tip)
	}
	j.Hosts = make([]Host, 0, len(logs))
	for _, name := range slices.Sorted(maps.Keys(logs)) {
		j.Hosts = append(j.Hosts, j.host(name, logs[name]))
	}
	for _, trouble := range hostTrouble {
		if text := j.blame(trouble.text, func(h Host) bool { return h.State == trouble.state }); text != "" {
			j.problem("host_"+string(trouble.state), text)
		}
	}
	if text := j.blame("with gaps that a peer has not filled", Host.owed); text != "" {
		j.problem("gaps", text)
	}
	if text := j.name("with a log that starts late, or has gaps at the site it is mirrored from",
		func(h Host) bool { return h.missing() > 0 && !h.owed() }); text != "" {
		j.warning("gaps", text)
	}
	slices.SortStableFunc(j.Hosts, func(a, b Host) int { return cmp.Compare(a.concern(), b.concern()) })
}

// blame is name, and also marks the hosts.
func (j judgement) blame(what string, picks func(Host) bool) string {
	for i, host := range j.Hosts {
		j.Hosts[i].OK = host.OK && (host.Ignored || !picks(host))
	}
	return j.name(what, picks)
}

// name returns one sentence on the hosts picked, however many, or "" if there are none.
func (j judgement) name(what string, picks func(Host) bool) string {
	var names []string
	var reason string
	for _, host := range j.Hosts {
		if !host.Ignored && picks(host) {
			names, reason = append(names, host.Name), cmp.Or(reason, host.Reason)
		}
	}
	if len(names) == 0 {
		return ""
	}
	text := fmt.Sprintf("%s %s: %s", count(len(names), "host"), what, strings.Join(names[:min(len(names), namedHosts)], ", "))
	if len(names) > namedHosts {
		text += fmt.Sprintf(" and %d more", len(names)-namedHosts)
	}
	if reason != "" {
		text += " (" + reason + ")"
	}
	return text
}

func (j judgement) host(name string, tips []bus.Tip) Host {
	host := Host{Name: name, OK: true, Ignored: j.Ignore != nil && j.Ignore(name), Logs: make([]Log, 0, len(tips))}
	heard, hasCollector := j.heard[name]
	var newest, current bus.Tip
	for _, tip := range tips {
		host.Events += tip.Next
		host.Logs = append(host.Logs, j.log(tip))
		if tip.Timestamp >= newest.Timestamp {
			newest = tip
		}
		if tip.Log.ID == heard.LogID {
			current = tip
		}
	}
	host.LastEvent = instant(int64(newest.Timestamp))
	switch {
	case hasCollector:
		host.LastHeard = time.Unix(heard.At, 0).UTC()
		host.Unchained = heard.Spooled - min(heard.Spooled, current.Next)
		if host.State = j.collectorState(heard, current); host.State == Waiting {
			host.Reason = heard.Waiting
		}
	case newest.Kind == chain.Collected:
		host.State = Retired
	default:
		host.State = HostState(newest.Kind.String())
	}
	return host
}

func (j judgement) collectorState(heard presence.Heard, tip bus.Tip) HostState {
	switch {
	case heard.Stopped:
		return Stopped
	case heard.Silent(j.now):
		return Silent
	case heard.Waiting != "":
		return Waiting
	case heard.Spooled > tip.Next && j.now.Sub(time.Unix(heard.At, 0)) > inFlight && j.now.Sub(instant(tip.Position.Time)) > j.MaxLag:
		return Stuck
	case heard.Spooled <= tip.Next && j.now.Sub(instant(int64(tip.Timestamp))) > idleAfter:
		return Idle
	}
	return Active
}

func (j judgement) log(tip bus.Tip) Log {
	log := Log{ID: tip.Log.ID, Kind: tip.Kind.String(), Events: tip.Next, Checkpointed: j.checkpointed(tip)}
	if tip.Kind == chain.Imported || tip.Seqs.Max() <= tip.Next {
		return log
	}
	gaps := events.RangeSet{{First: 1, Last: tip.Seqs.Max()}}.Subtract(tip.Seqs)
	log.Missing, log.Gaps = gaps.Count(), gaps[:min(len(gaps), namedGaps)].String()
	// A peer may have purged a log's start, and a mirror cannot be more complete than its origin.
	log.owed = tip.Kind == chain.Pushed && len(tip.Seqs) > 1
	return log
}

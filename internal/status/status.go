// Package status answers "is everything arriving?" from what the broker holds.
// It only reads, and the reader credential is enough.
package status

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/retry"
)

const (
	// DefaultMaxLag is how long an event may wait at one step before that is a problem.
	DefaultMaxLag = time.Minute

	// formatVersion changes when a key of the JSON form changes its meaning.
	formatVersion = 1
	// settleTime is how long a new chainer needs to hear from running collectors and store that.
	settleTime = 5 * time.Second
)

// Options say what counts as a problem.
type Options struct {
	MaxLag time.Duration
	// Ignore, if set, picks hosts that are listed but never a problem.
	Ignore func(host string) bool
}

// Status is the state of a deployment. Its JSON form is what `status --json` prints.
type Status struct {
	Version int `json:"version"`
	// OK means that there is no problem. Warnings do not count.
	OK         bool      `json:"ok"`
	Time       time.Time `json:"time"`
	Deployment string    `json:"deployment"`
	Partitions int       `json:"partitions"`

	Problems []Finding `json:"problems"`
	Warnings []Finding `json:"warnings"`

	Stages     []Stage    `json:"stages"`
	Sinks      []Sink     `json:"sinks"`
	Streams    []Stream   `json:"streams"`
	Checkpoint Checkpoint `json:"checkpoint"`
	// Hosts are in order of concern, and then of name.
	Hosts []Host `json:"hosts"`
}

// Finding is one thing that is wrong.
type Finding struct {
	// Code is for programs, and stays the same between releases.
	Code string `json:"code"`
	Text string `json:"text"`
}

// Seconds is a duration, as JSON shows it.
type Seconds float64

func seconds(d time.Duration) Seconds { return Seconds(max(d, 0).Round(time.Millisecond).Seconds()) }

func (s Seconds) duration() time.Duration { return time.Duration(float64(s) * float64(time.Second)) }

func (s Seconds) String() string { return brief(s.duration()) }

// Check reads and judges the deployment behind b.
func Check(ctx context.Context, b *bus.Bus, options Options) (*Status, error) {
	for deadline := time.Now().Add(settleTime); ; {
		found, err := read(ctx, b)
		if err != nil {
			return nil, err
		}
		status := judge(found, options)
		// Just after a start, what is stored still describes the time before it.
		if status.OK || !status.justStarted() || time.Now().After(deadline) || !retry.Sleep(ctx, settleTime/10) {
			return status, nil
		}
	}
}

func (s *Status) justStarted() bool {
	return slices.ContainsFunc(s.Stages, func(stage Stage) bool {
		return slices.ContainsFunc(stage.Replicas, func(r Replica) bool { return r.Uptime.duration() < 2*settleTime })
	})
}

// judgement turns a snapshot into a Status.
type judgement struct {
	snapshot
	Options
	*Status
}

func judge(found snapshot, options Options) *Status {
	j := judgement{found, options, &Status{
		Version: formatVersion, Time: found.now.UTC(), Deployment: found.deployment.ID, Partitions: found.deployment.Partitions,
		Problems: []Finding{}, Warnings: []Finding{},
	}}
	// Causes come before their effects: without a chainer, every host is silent.
	j.judgeSinks()
	j.judgeStages()
	j.judgeStreams()
	j.judgeCheckpoint()
	j.judgeHosts()
	j.OK = len(j.Problems) == 0
	return j.Status
}

func (j judgement) problem(code, text string) { j.Problems = append(j.Problems, Finding{code, text}) }
func (j judgement) warning(code, text string) { j.Warnings = append(j.Warnings, Finding{code, text}) }

func instant(nanoseconds int64) time.Time {
	if nanoseconds == 0 {
		return time.Time{}
	}
	return time.Unix(0, nanoseconds).UTC()
}

// brief writes a duration in the largest unit that it has two of.
func brief(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d >= 2*day:
		return fmt.Sprintf("%dd", d/day)
	case d >= 2*time.Hour:
		return fmt.Sprintf("%dh", d/time.Hour)
	case d >= 2*time.Minute:
		return fmt.Sprintf("%dm", d/time.Minute)
	}
	return fmt.Sprintf("%ds", max(d, 0)/time.Second)
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

package workload

import (
	"errors"
	"fmt"
	"time"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/fez"
)

// epoch starts the times that go into correlation ids.
var epoch = time.Date(2026, time.January, 5, 0, 0, 0, 0, time.UTC)

// Fez returns fez records: each attempt is followed by its ok or error.
func Fez(seed uint64) Entries {
	return func(yield func([]events.Field) bool) {
		d := newDice(seed)
		for at := epoch; ; at = at.Add(time.Duration(1 + d.Int64N(int64(time.Second)))) {
			for _, record := range d.change(at) {
				if !yield(record.AppendFields(nil)) {
					return
				}
			}
		}
	}
}

// change returns the two records of a change that starts at a time.
func (d dice) change(at time.Time) [2]fez.Record {
	change := fez.Context{
		Actor:         d.user(),
		TargetHost:    d.pick("web", "db", "cache", "batch") + "-" + d.number(1, 6),
		Operation:     d.pick("restart", "reload", "start", "enable", "stop", "disable"),
		Unit:          d.unit(),
		CorrelationID: fmt.Sprintf("%x-%x-0", at.UnixNano(), 1000+d.IntN(400_000)),
	}
	var err error
	if d.IntN(12) == 0 {
		err = errors.New(d.pick(
			"Job for "+change.Unit+" failed because the control process exited with error code.\nSee \"systemctl status "+change.Unit+"\" for details.",
			"Access denied", "Unit "+change.Unit+" is masked."))
	}
	attempt, done := change.Attempt(), change.Done(err)
	attempt.Time, done.Time = at, at.Add(time.Duration(20+d.IntN(900))*time.Millisecond)
	return [2]fez.Record{attempt, done}
}

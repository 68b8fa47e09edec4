package fez

import (
	"fmt"
	"os"
	"sync/atomic"
	"time"
)

// Context is what the records of one change have in common.
type Context struct {
	// Actor is a claim, unlike the _UID that the receiver adds.
	Actor         string
	TargetHost    string
	Operation     string
	Unit          string
	CorrelationID string
}

// NewContext describes a change by the current actor, with a new correlation id.
func NewContext(targetHost, operation, unit string) Context {
	return Context{Actor: Actor(), TargetHost: targetHost, Operation: operation, Unit: unit, CorrelationID: NewCorrelationID()}
}

// Actor returns $USER, else $LOGNAME, else "unknown".
func Actor() string {
	for _, name := range []string{"USER", "LOGNAME"} {
		if actor, set := os.LookupEnv(name); set {
			return actor
		}
	}
	return "unknown"
}

var correlations atomic.Uint64

// NewCorrelationID returns the time in nanoseconds, the process id and a
// counter, in hex and joined by "-".
func NewCorrelationID() string {
	return fmt.Sprintf("%x-%x-%x", time.Now().UnixNano(), os.Getpid(), correlations.Add(1)-1)
}

// Attempt returns the record to write before the change.
func (c Context) Attempt() Record { return Record{Context: c, Result: Attempt, Time: time.Now()} }

// Done returns the record to write after the change: ok if err is nil, else error.
func (c Context) Done(err error) Record {
	if err != nil {
		return Record{Context: c, Result: Error, Error: err.Error(), Time: time.Now()}
	}
	return Record{Context: c, Result: OK, Time: time.Now()}
}

// Audit writes the attempt, runs change, writes how it ended, and returns
// change's error. As in fez, a sink's failure never fails the change. A change
// that panics leaves its attempt without an end.
func (c Context) Audit(sink Sink, change func() error) error {
	_ = sink.Write(c.Attempt())
	err := change()
	_ = sink.Write(c.Done(err))
	return err
}

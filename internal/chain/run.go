package chain

import (
	"errors"

	"github.com/auditline/auditline/pkg/events"
)

// Run is one commit to a log: a batch, and the heads on either side of it.
// A run with an empty batch only restates the head.
type Run struct {
	Before, After Head
	Batch         events.Batch
}

// ErrBrokenRun means that a run's events do not lead to the head it declares.
var ErrBrokenRun = errors.New("the events do not hash to the declared head")

// Restate returns a run that carries only log's head.
func Restate(log events.Log, head Head) Run {
	return Run{Before: head, After: head, Batch: events.Batch{Log: log}}
}

// Expand recomputes the run's records, and checks that they end in After's link.
func (r *Run) Expand() (Span, error) {
	span, err := Expand(r.Before.Link, r.Batch)
	if err != nil {
		return Span{}, err
	}
	end := r.Before.Link
	if n := len(span.Records); n > 0 {
		end = span.Records[n-1].After()
	}
	if end != r.After.Link {
		return Span{}, ErrBrokenRun
	}
	return span, nil
}

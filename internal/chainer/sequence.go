package chainer

import (
	"errors"
	"fmt"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

// plan is what a submission does to a head.
type plan struct {
	// run has no events if there is nothing to commit.
	run     chain.Run
	added   chain.Span
	receipt bus.Receipt
	// losses counts the loss events among the new ones.
	losses int
}

// sequencer decides on a submission's events, one at a time.
type sequencer struct {
	plan
	submission bus.Submission
	// link follows a collected or mirrored batch through the part that is chained already.
	link chain.Link
}

// sequence chains the new events of a submission after head. It reads no clock
// and no setting. An error means that the submission is malformed.
func sequence(head chain.Head, s bus.Submission) (plan, error) {
	if head.Next == 0 {
		head.Kind = s.Kind
	}
	q := sequencer{
		submission: s, link: s.Before,
		plan: plan{
			run:   chain.Run{Before: head, After: head.Clone()},
			added: chain.Span{Log: s.Batch.Log, Records: make([]chain.Record, 0, s.Batch.Count)},
		},
	}
	step := q.addInArrivalOrder
	if q.inPlace() {
		step = q.addInPlace
		if s.Before.Next+uint64(s.Batch.Count) != s.After.Next || s.After.Next < s.Before.Next {
			return plan{}, errors.New("the batch's count does not fit its links")
		}
		if s.Before.Next > head.Next {
			return refusal(bus.RefusedGap, fmt.Sprintf("the batch starts at record %d, and the log has %d", s.Before.Next, head.Next)), nil
		}
	}
	err := s.Batch.Each(step)
	switch {
	case errors.Is(err, errDiverged) || err == nil && q.link.Next == head.Next && q.inPlace() && q.link != head.Link:
		return refusal(bus.RefusedDiverged, fmt.Sprintf("the log's first %d records are not those that the batch follows", head.Next)), nil
	case err != nil:
		return plan{}, err
	case q.inPlace() && q.link != s.After:
		return plan{}, chain.ErrBrokenRun
	case len(q.added.Records) == s.Batch.Count:
		q.run.Batch = s.Batch
	case len(q.added.Records) > 0:
		q.run.Batch = q.added.Pack()
	}
	return q.plan, nil
}

var errDiverged = errors.New("diverged")

func refusal(why bus.Refusal, detail string) plan {
	return plan{receipt: bus.Receipt{Refused: why, Detail: detail}}
}

func (q *sequencer) inPlace() bool {
	return q.submission.Kind == chain.Collected || q.submission.Kind == chain.Mirrored
}

// addInPlace is for batches that know their place in the chain.
func (q *sequencer) addInPlace(event *events.Event, body string) error {
	head := &q.run.After
	if q.submission.Kind == chain.Collected && event.Seq != q.link.Next+1 {
		return fmt.Errorf("a collector's event has seq %d where %d belongs", event.Seq, q.link.Next+1)
	}
	switch {
	case q.link.Next < head.Next:
		q.receipt.Repeats.Add(event.Seq)
	case q.link.Next == head.Next && q.link != head.Link:
		return errDiverged
	case q.receipt.Refused != "":
	case head.Seqs.Contains(event.Seq):
		return fmt.Errorf("seq %d would be in the log twice", event.Seq)
	case q.add(event, body):
		q.link = head.Link
		return nil
	}
	q.link.Add(event, body)
	return nil
}

func (q *sequencer) addInArrivalOrder(event *events.Event, body string) error {
	switch condition := q.submission.Before; {
	case q.run.After.Seqs.Contains(event.Seq):
		q.receipt.Repeats.Add(event.Seq)
	case condition.Next > 0 && condition != q.run.Before.Link:
		q.receipt.Refused, q.receipt.Detail = bus.RefusedDiverged, "the log has moved on from the expected head"
	default:
		q.add(event, body)
	}
	return nil
}

// add chains a new event, unless the log may not take it.
func (q *sequencer) add(event *events.Event, body string) bool {
	head := &q.run.After
	switch {
	case head.Kind != q.submission.Kind:
		q.receipt.Refused = bus.RefusedKind
		q.receipt.Detail = fmt.Sprintf("log %v is %v, and takes no %v events", event.Log(), head.Kind, q.submission.Kind)
		return false
	case len(head.Seqs) >= events.MaxRanges && !head.Seqs.Overlaps(events.Range{First: event.Seq - 1, Last: event.Seq + 1}):
		q.receipt.Refused = bus.RefusedRanges
		q.receipt.Detail = fmt.Sprintf("log %v has reached the limit of %d separate ranges: fill its holes first", event.Log(), events.MaxRanges)
		return false
	}
	q.added.Records = append(q.added.Records, head.Add(event, body))
	q.receipt.Added.Add(event.Seq)
	if event.Type == events.TypeLoss {
		q.losses++
	}
	return true
}

package history

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// maxEarly bounds the events that are held back until those before them are
	// read. A log in more disorder than that is read in several passes.
	maxEarly = 16 << 20
	// earlyOverhead is what a map spends on an entry.
	earlyOverhead = 64
)

// Events calls visit with each of the given events, in seq order. They must all
// be chained. The event is reused between calls.
func (h *History) Events(ctx context.Context, log events.Log, seqs events.RangeSet, visit func(*events.Event) error) error {
	order := sorter{rest: slices.Clone(seqs), visit: visit, limit: maxEarly}
	// A pass may come to nothing once, if the stream is trimmed under it.
	for idle := 0; len(order.rest) > 0; {
		next := order.rest[0].First
		order.restart()
		if err := h.pass(ctx, log, &order); err != nil && !errors.Is(err, errPassOver) {
			return err
		}
		if len(order.rest) == 0 || order.rest[0].First != next {
			idle = 0
		} else if idle++; idle == 2 {
			return fmt.Errorf("event %d of %v is %w", next, log, ErrGone)
		}
	}
	return nil
}

// pass offers the sorter what it lacks, in chain order.
func (h *History) pass(ctx context.Context, log events.Log, order *sorter) error {
	lacks := func(seqs events.RangeSet) bool { return slices.ContainsFunc(seqs, order.rest.Overlaps) }
	first := true
	for commit, err := range h.Bus.Runs(ctx, log, func(after chain.Head) bool { return lacks(after.Seqs) }) {
		if err != nil {
			return err
		}
		if first && lacks(commit.Before.Seqs) {
			if err := h.passArchive(ctx, log, order.rest.Intersect(commit.Before.Seqs), order); err != nil {
				return err
			}
		}
		first = false
		if lacks(commit.After.Seqs.Subtract(commit.Before.Seqs)) {
			if err := commit.Batch.Each(order.offer); err != nil {
				return err
			}
		}
	}
	return nil
}

func (h *History) passArchive(ctx context.Context, log events.Log, seqs events.RangeSet, order *sorter) error {
	reader, err := h.Archive()
	if errors.Is(err, ErrNoArchive) {
		return nil
	} else if err != nil {
		return err
	}
	var event events.Event
	for span, err := range reader.Spans(log, seqs) {
		if errors.Is(err, archive.ErrNotHeld) {
			return nil
		} else if err = errors.Join(err, ctx.Err()); err != nil {
			return fmt.Errorf("read archive: %w", err)
		}
		for i := range span.Records {
			body := span.Records[i].Body
			if _, err := event.Decode(body); err != nil {
				return fmt.Errorf("read archive: record %d of %v: %w", span.Records[i].ID, log, err)
			}
			if err := order.offer(&event, body); err != nil {
				return err
			}
		}
	}
	return nil
}

var errPassOver = errors.New("the pass can give no more")

// sorter turns chain order into seq order, in bounded memory.
type sorter struct {
	// rest holds the seqs not yet visited.
	rest  events.RangeSet
	visit func(*events.Event) error
	// early holds the encodings that came before their turn, in size bytes of limit.
	early       map[uint64]string
	size, limit int
	// Events from ceiling on were let go, and need another pass.
	ceiling uint64
	decoded events.Event
}

func (s *sorter) restart() { s.early, s.size, s.ceiling = map[uint64]string{}, 0, math.MaxUint64 }

func (s *sorter) offer(event *events.Event, body string) error {
	if event.Seq != s.rest[0].First {
		s.hold(event.Seq, body)
		return nil
	}
	for {
		if err := s.visit(event); err != nil {
			return err
		}
		if s.rest[0].First++; s.rest[0].First > s.rest[0].Last {
			s.rest = s.rest[1:]
		}
		if len(s.rest) == 0 || s.rest[0].First >= s.ceiling {
			return errPassOver
		}
		body, held := s.early[s.rest[0].First]
		if !held {
			return nil
		}
		s.release(s.rest[0].First)
		event = &s.decoded
		if _, err := event.Decode(body); err != nil {
			return err
		}
	}
}

func (s *sorter) hold(seq uint64, body string) {
	if _, held := s.early[seq]; held || seq >= s.ceiling || !s.rest.Contains(seq) {
		return
	}
	// A copy, or the event would keep its whole batch alive.
	s.early[seq] = strings.Clone(body)
	if s.size += len(body) + earlyOverhead; s.size <= s.limit {
		return
	}
	for _, seq := range slices.Backward(slices.Sorted(maps.Keys(s.early))) {
		if s.size <= s.limit*3/4 {
			break
		}
		s.release(seq)
		s.ceiling = seq
	}
}

func (s *sorter) release(seq uint64) {
	s.size -= len(s.early[seq]) + earlyOverhead
	delete(s.early, seq)
}

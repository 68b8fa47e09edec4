package collector

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/spool"
)

const (
	// window bounds the messages that are published and not yet chained.
	window = bus.RawPerHost / 4
	// minPause lets frames gather into larger messages under load.
	minPause = 40 * time.Millisecond
	maxPause = time.Second
	// What the head lacks after this long without progress is sent again.
	firstResend = 5 * time.Second
	maxResend   = 30 * time.Second
)

// shipper publishes one log, and trims its spool as archives confirm it.
// RAW's acknowledgement counts for nothing here: only the head does.
type shipper struct {
	*collector
	source *spool.Log
	// draining is closed when no more events will come.
	draining <-chan struct{}

	confirmed, chained, sent uint64
	// inFlight holds the end of each message after chained.
	inFlight []uint64
	// ends holds our own links where recent messages ended, which saves reading the spool.
	ends []chain.Link

	cursor *spool.Cursor
	// next is the message being gathered, and held a frame that did not fit into it.
	next bus.Submission
	held *spool.Frame

	progressed  time.Time
	resendAfter time.Duration
	greeted     bool
}

// errLogEnded means that the log is out of the spool, one way or another.
var errLogEnded = errors.New("the log has ended")

// startShipping ships every log of the spool. The function that it returns
// waits until they are chained, for as long as the settings allow.
func (c *collector) startShipping(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	draining := make(chan struct{})
	var shippers sync.WaitGroup
	var mu sync.Mutex
	started := map[*spool.Log]bool{}
	var startAll func()
	startAll = func() {
		mu.Lock()
		defer mu.Unlock()
		for _, log := range c.spool.Logs() {
			if !started[log] && ctx.Err() == nil {
				started[log] = true
				shippers.Go(func() {
					(&shipper{collector: c, source: log, draining: draining}).run(ctx)
					startAll()
				})
			}
		}
	}
	startAll()
	return func() {
		defer cancel()
		timer := time.AfterFunc(c.settings.Drain, cancel)
		defer timer.Stop()
		if c.spool.Sync(ctx) != nil || c.bus.Connected() != nil {
			cancel()
		}
		close(draining)
		shippers.Wait()
	}
}

func (s *shipper) run(ctx context.Context) {
	s.confirmed = s.source.Trimmed()
	s.rewind(s.confirmed)
	defer func() { s.cursor.Close() }()
	defer s.metrics.forget(s.source)
	s.metrics.setChained(s.source, s.confirmed)
	err := retry.Until(ctx, s.log, "publishing", func() error {
		err := s.ship(ctx)
		if err != nil && !errors.Is(err, errLogEnded) {
			// The streams may have been made anew, with other partitions.
			s.greeted = false
			return err
		}
		return nil
	})
	if left := s.source.Synced().Next - s.chained; err != nil && left > 0 {
		s.log.Info("events stay in the spool for the next start", "events", left)
	}
}

func (s *shipper) isDraining() bool {
	select {
	case <-s.draining:
		return true
	default:
		return false
	}
}

func (s *shipper) ship(ctx context.Context) error {
	if s.source.ID.ID == s.settings.AbandonLog {
		return s.end(ctx, s.confirmed, reasonAbandoned, "the operator gave up the previous log, whose head was lost")
	}
	if !s.greeted {
		if _, err := s.bus.Hello(ctx); err != nil {
			return err
		}
		s.greeted = true
	}
	for pause := minPause; ; {
		draining, before := s.isDraining(), s.chained+s.sent
		question := bus.Question{Log: s.source.ID, Confirmed: s.confirmed, Spooled: s.source.Synced().Next, Stopping: draining}
		progress, err := s.bus.Ask(ctx, question)
		if err == nil {
			err = s.absorb(ctx, progress)
		}
		if err != nil || draining && s.chained == question.Spooled {
			return err
		}
		if err := s.send(ctx); err != nil {
			return err
		}
		if pause *= 2; s.chained+s.sent != before {
			pause = minPause
		}
		if pause = min(pause, bus.HeartbeatInterval); !s.wait(ctx, pause) {
			return ctx.Err()
		}
	}
}

// wait returns when there is a reason to ask again.
func (s *shipper) wait(ctx context.Context, pause time.Duration) bool {
	if s.source.Synced().Next > s.chained {
		return retry.Sleep(ctx, min(pause, maxPause))
	}
	timeout := bus.HeartbeatInterval
	if s.confirmed < s.chained || s.source.Trimmed() < s.confirmed {
		timeout = max(pause, maxPause)
	}
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	select {
	case <-s.source.Changed():
	case <-s.draining:
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// absorb acts on the chainer's answer.
func (s *shipper) absorb(ctx context.Context, p bus.Progress) error {
	if p.Waiting != "" || p.Chained.Next < s.confirmed {
		return fmt.Errorf("the chainer waits on log %v: %s", s.source.ID, p.Waiting)
	}
	ours, err := s.isOurs(p.Chained)
	if err != nil {
		return err
	}
	if !ours || p.Kind.Valid() && p.Kind != chain.Collected {
		return s.split(ctx, p)
	}
	if p.Chained.Next != s.chained || s.sent == s.chained {
		s.progressed, s.resendAfter = time.Now(), firstResend
	}
	// A message that is only waiting its turn is not sent again, or a busy fleet would swamp itself.
	regressed, stalled := p.Chained.Next < s.chained, time.Since(s.progressed) > s.resendAfter+2*p.Queued
	s.chained = p.Chained.Next
	s.inFlight = slices.DeleteFunc(s.inFlight, func(end uint64) bool { return end <= s.chained })
	s.metrics.setChained(s.source, s.chained)
	if stalled {
		s.progressed, s.resendAfter = time.Now(), min(2*s.resendAfter, maxResend)
	}
	if s.sent < s.chained || s.sent > s.chained && (p.Gap || regressed || stalled) {
		s.rewind(s.chained)
	}
	return s.confirm(p.Archived)
}

func (s *shipper) confirm(archived chain.Link) error {
	if archived.Next > s.confirmed {
		ours, err := s.isOurs(archived)
		if err != nil || !ours {
			return err
		}
		s.confirmed = archived.Next
	}
	gone, err := s.spool.Confirm(s.source, s.confirmed)
	if gone && err == nil {
		return errLogEnded
	} else if err != nil {
		s.log.Warn("the spool could not be trimmed", "error", err)
	}
	return nil
}

// isOurs reports whether our own chain passes through link.
func (s *shipper) isOurs(link chain.Link) (bool, error) {
	if slices.Contains(s.ends, link) {
		return true, nil
	}
	before, _, err := s.source.Around(link.Next)
	if err == nil && before != link && link.Next > 0 {
		// The frame after it may be damaged.
		_, before, err = s.source.Around(link.Next - 1)
	}
	ours := before == link || link == chain.Link{}
	if ours {
		s.remember(link)
	}
	return ours, err
}

func (s *shipper) remember(link chain.Link) {
	// Enough to reach back to the archive's last sync under full load.
	const keep = 1024
	s.ends = append(s.ends[max(len(s.ends)-keep, 0):], link)
}

func (s *shipper) rewind(to uint64) {
	if s.cursor != nil {
		s.cursor.Close()
	}
	s.sent, s.inFlight, s.cursor, s.next, s.held = to, nil, s.source.Read(to), bus.Submission{}, nil
}

// send publishes full messages up to the window. A smaller one goes only when
// nothing is in flight, so batches grow by themselves when the chainer is busy.
func (s *shipper) send(ctx context.Context) error {
	idle := len(s.inFlight) == 0
	for len(s.inFlight) < window {
		synced := s.source.Synced().Next
		full, err := s.gather()
		switch {
		case err != nil:
			return err
		case s.next.Batch.Count == 0 && s.held == nil && s.sent >= synced:
			return nil
		case s.next.Batch.Count == 0:
			return s.atHole(ctx)
		case !full && !idle:
			return nil
		}
		if err := s.bus.Publish(ctx, s.next); err != nil {
			return err
		}
		s.metrics.published.Inc()
		s.sent = s.next.After.Next
		s.inFlight = append(s.inFlight, s.sent)
		s.remember(s.next.After)
		s.next = bus.Submission{}
		if !full {
			return nil
		}
	}
	return nil
}

// gather adds frames to the next message, and reports whether it can take no more.
func (s *shipper) gather() (full bool, err error) {
	for {
		if s.held == nil {
			frame, err := s.cursor.Next()
			if errors.Is(err, io.EOF) {
				return false, nil
			} else if err != nil {
				return false, err
			}
			s.held = &frame
		}
		batch, first := s.held.Batch(s.source.ID.ID), s.next.Batch.Count == 0
		if s.held.Before.Next != s.sent+uint64(s.next.Batch.Count) || !first && s.next.Batch.Size+batch.Size > bus.BatchTarget {
			return true, nil
		}
		if first {
			s.next.Kind, s.next.Batch.Log, s.next.Before = chain.Collected, batch.Log, s.held.Before
		}
		s.next.Batch.Extend(batch)
		s.next.After, s.held = s.held.After, nil
	}
}

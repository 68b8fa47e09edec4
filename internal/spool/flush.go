package spool

import (
	"time"

	"github.com/auditline/auditline/pkg/events"
)

const (
	// syncDelay is how long an event waits for others to share its sync.
	syncDelay = 10 * time.Millisecond
	// A position without events can wait longer: losing it only repeats reading.
	markDelay = time.Second
	// retryDelay paces writes to a disk that has refused one.
	retryDelay = 200 * time.Millisecond
)

func (s *Spool) flushLoop() {
	defer close(s.stopped)
	timer := time.NewTimer(time.Hour)
	timer.Stop()
	for {
		select {
		case <-s.wake:
		case <-timer.C:
		case <-s.stop:
			s.flush()
			return
		}
		for {
			wait, pending := s.untilDue()
			if pending && wait > 0 {
				timer.Reset(wait)
			}
			if !pending || wait > 0 {
				break
			}
			if !s.flush() {
				return
			}
		}
	}
}

func (s *Spool) untilDue() (wait time.Duration, pending bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case len(s.pending) == 0:
		return 0, false
	case s.pendingSize() >= maxPending*frameTarget/2:
		return 0, true
	case len(s.pending[0].encoded) == 0:
		return time.Until(s.pending[0].started.Add(markDelay)), true
	}
	return time.Until(s.pending[0].started.Add(syncDelay)), true
}

// flush writes the pending drafts, and keeps trying while the disk refuses.
// It reports false if the spool was closed before that worked.
func (s *Spool) flush() bool {
	s.mu.Lock()
	drafts, log := s.pending, s.active()
	s.flushing, s.flushingSize = len(drafts), s.pendingSize()
	s.pending = nil
	s.notify()
	s.mu.Unlock()
	if len(drafts) == 0 {
		return true
	}
	frames := make([]Frame, len(drafts))
	for i, d := range drafts {
		if frames[i] = d.Frame; len(d.encoded) > 0 {
			frames[i].Size, frames[i].Data = len(d.encoded), events.Pack(log.ID, 0, d.encoded).Data
		}
	}
	if !s.writeOrRetry(log, frames) {
		return false
	}
	if first := drafts[0]; s.options.Synced != nil && len(first.encoded) > 0 && !first.started.IsZero() {
		s.options.Synced(time.Since(first.started))
	}
	s.mu.Lock()
	s.failure, s.flushing, s.flushingSize = nil, 0, 0
	for _, d := range drafts {
		// A draft that held a huge event is left to the garbage collector.
		if cap(d.encoded) <= 2*frameTarget && len(s.spare) < 2*maxPending {
			s.spare = append(s.spare, d)
		}
	}
	s.mu.Unlock()
	s.measure()
	return true
}

func (s *Spool) writeOrRetry(log *Log, frames []Frame) bool {
	err := log.write(frames, s.fileSize())
	if err == nil {
		return true
	}
	s.options.Log.Error("the spool cannot be written, and counts as full until it can", "error", err)
	// One frame at a time, since a small disk may never have room for all at once.
	for len(frames) > 0 {
		if err = log.write(frames[:1], s.fileSize()); err == nil {
			frames = frames[1:]
			continue
		}
		s.mu.Lock()
		s.failure = err
		s.notify()
		s.mu.Unlock()
		select {
		case <-time.After(retryDelay):
		case <-s.stop:
			return s.writeLast(log, frames) == nil
		}
	}
	s.options.Log.Info("the spool can be written again")
	return true
}

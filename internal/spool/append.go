package spool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
	"unsafe"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// frameTarget is the size before compression at which a frame ends.
	frameTarget = 256 << 10
	// maxPending bounds the frames that wait for the next sync, and with them
	// memory and what a kill can lose. Senders wait beyond it.
	maxPending = 8
)

// ErrFull means that the spool is at its limit, or that its disk takes no more.
var ErrFull = errors.New("the spool is full")

// draft is a frame that is not yet compressed and written.
type draft struct {
	Frame
	encoded []byte
	started time.Time
}

// Mark is how far a source has read.
type Mark struct {
	Source   string
	Position []byte
}

// Entry is what Append writes.
type Entry struct {
	// Events get their host, log id and seq from the spool.
	Events []events.Event
	// Mark, if it has a Source, is written in one frame with the events.
	Mark Mark
	// Refused is told of each event that cannot be encoded, and must not call the spool.
	Refused func(error)
	// Urgent entries are taken even when the spool is full. They report on it.
	Urgent bool
}

// Append numbers events and queues them for the next sync. If the spool is full
// it returns ErrFull, and how many of the events it had dealt with.
func (s *Spool) Append(entry Entry) (int, error) {
	if err := s.enter(entry.Urgent); err != nil {
		return 0, err
	}
	defer func() { <-s.intake }()
	return s.append(entry)
}

// enter takes the intake. A move between logs holds that for long, and for good
// on a full disk, so a spool that is full says so without waiting for it.
func (s *Spool) enter(urgent bool) error {
	select {
	case s.intake <- struct{}{}:
		return nil
	default:
	}
	for {
		s.mu.Lock()
		full, stuck, progress := s.full(), s.moving && s.failure != nil, s.progress
		s.mu.Unlock()
		if full != nil && (!urgent || stuck) {
			return full
		}
		select {
		case s.intake <- struct{}{}:
			return nil
		case <-progress:
		}
	}
}

func (s *Spool) append(entry Entry) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	d, err := s.openDraft(entry.Urgent)
	if err != nil {
		return 0, err
	}
	for i := range entry.Events {
		if entry.Mark.Source == "" && len(d.encoded) >= frameTarget {
			if d, err = s.openDraft(entry.Urgent); err != nil {
				return i, err
			}
		}
		if err := s.encode(d, &entry.Events[i]); err != nil {
			entry.Refused(err)
		}
	}
	if mark := entry.Mark; mark.Source != "" {
		if d.Marks == nil {
			d.Marks = map[string][]byte{}
		}
		position := slices.Clone(mark.Position)
		d.Marks[mark.Source], s.marks[mark.Source] = position, position
	}
	return len(entry.Events), nil
}

func (s *Spool) encode(d *draft, event *events.Event) error {
	id := s.active().ID
	event.Host, event.LogID, event.Seq = id.Host, id.ID, s.link.Next+1
	encoded, err := event.Append(d.encoded)
	if err != nil {
		return err
	}
	if len(encoded) > events.MaxBatchSize || s.link.Next-d.Before.Next >= events.MaxBatchEvents {
		return errors.New("too much was delivered in one step")
	}
	if len(d.encoded) == 0 {
		d.started = time.Now()
		s.wakeFlusher()
	}
	body := encoded[len(d.encoded):]
	// The record that refers to body is dropped at once.
	s.link.Add(event, unsafe.String(unsafe.SliceData(body), len(body)))
	d.encoded, d.After = encoded, s.link
	return nil
}

// openDraft returns a draft with room. It lets go of mu while it waits.
func (s *Spool) openDraft(urgent bool) (*draft, error) {
	for {
		if err := s.full(); err != nil && !urgent {
			return nil, err
		}
		if n := len(s.pending); n > 0 && len(s.pending[n-1].encoded) < frameTarget {
			return s.pending[n-1], nil
		}
		// While a huge event is being written, no other is copied.
		if s.pendingSize() < maxPending*frameTarget && s.flushingSize < 2*maxPending*frameTarget || s.failure != nil {
			break
		}
		s.wakeFlusher()
		progress := s.progress
		s.mu.Unlock()
		<-progress
		s.mu.Lock()
	}
	var d *draft
	if n := len(s.spare); n > 0 {
		d, s.spare = s.spare[n-1], s.spare[:n-1]
	} else {
		d = &draft{encoded: make([]byte, 0, frameTarget+frameTarget/8)}
	}
	*d = draft{Frame: Frame{Before: s.link, After: s.link}, encoded: d.encoded[:0], started: time.Now()}
	s.pending = append(s.pending, d)
	s.wakeFlusher()
	return d, nil
}

func (s *Spool) pendingSize() (size int) {
	for _, d := range s.pending {
		size += len(d.encoded)
	}
	return size
}

func (s *Spool) wakeFlusher() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *Spool) full() error {
	switch {
	case s.failure != nil:
		return fmt.Errorf("%w: %w", ErrFull, s.failure)
	case s.overLimit:
		return ErrFull
	}
	return nil
}

// await waits until done, which is called with mu held, reports true.
func (s *Spool) await(ctx context.Context, done func() bool) error {
	for {
		s.mu.Lock()
		finished, progress := done(), s.progress
		s.mu.Unlock()
		if finished {
			return nil
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// AwaitRoom waits until the spool is not full.
func (s *Spool) AwaitRoom(ctx context.Context) error {
	return s.await(ctx, func() bool { return s.full() == nil })
}

// Sync waits until all that was appended is on disk.
func (s *Spool) Sync(ctx context.Context) error {
	s.mu.Lock()
	for _, d := range s.pending {
		d.started = time.Time{}
	}
	s.mu.Unlock()
	s.wakeFlusher()
	return s.await(ctx, func() bool { return len(s.pending) == 0 && s.flushing == 0 })
}

// Link returns the end of the active log, with what is not yet synced.
func (s *Spool) Link() chain.Link {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.link
}

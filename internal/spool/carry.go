package spool

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/auditline/auditline/pkg/events"
)

// The mark of a move between logs holds the old log's id and the number of its
// events that are dealt with. It is stored with the copies, so each moves once.
const carrySource = "carry"

// Carrying reports whether a move out of log was interrupted.
func (s *Spool) Carrying(log *Log) bool {
	_, carrying := s.carried(log)
	return carrying
}

func (s *Spool) carried(log *Log) (uint64, bool) {
	mark := s.Mark(carrySource)
	if len(mark) != 16 || binary.BigEndian.Uint64(mark) != log.ID.ID {
		return 0, false
	}
	return binary.BigEndian.Uint64(mark[8:]), true
}

func carryMark(log *Log, done uint64) Mark {
	return Mark{carrySource, binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, log.ID.ID), done)}
}

// Carry ends a log that cannot go on. Its events after the first kept get new
// numbers in another log, behind notice, and new events wait for them. lost
// makes the report of events that damage has made unreadable.
// If the move was interrupted, it goes on, and kept and notice are not used.
func (s *Spool) Carry(ctx context.Context, log *Log, kept uint64, notice events.Event, lost func(count uint64) events.Event) error {
	s.intake <- struct{}{}
	defer func() { <-s.intake }()
	s.setMoving(true)
	defer s.setMoving(false)
	if err := s.leave(ctx, log); err != nil {
		return fmt.Errorf("start a new log: %w", err)
	}
	done, resumed := s.carried(log)
	if !resumed {
		done = kept
		if err := s.carryStep(ctx, log, done, notice); err != nil {
			return err
		}
	}
	cursor := log.Read(done)
	defer cursor.Close()
	for end := log.Synced(); done < end.Next; {
		frame, err := cursor.Next()
		if errors.Is(err, io.EOF) {
			frame = Frame{Host: log.ID.Host, Before: end, After: end}
		} else if err != nil {
			return err
		}
		var moved []events.Event
		if frame.Before.Next > done {
			moved = append(moved, lost(frame.Before.Next-done))
		}
		err = frame.Batch(log.ID.ID).Each(func(event *events.Event, _ string) error {
			if event.Seq > done {
				moved = append(moved, *event)
				moved[len(moved)-1].Fields = slices.Clone(event.Fields)
			}
			return nil
		})
		if err == nil {
			done = frame.After.Next
			err = s.carryStep(ctx, log, done, moved...)
		}
		if err != nil {
			return err
		}
	}
	if err := s.Sync(ctx); err != nil {
		return err
	}
	defer s.measure()
	return s.remove(log)
}

// setMoving also lends the reserve to the move.
func (s *Spool) setMoving(moving bool) {
	if moving {
		s.release()
	} else {
		s.reserve()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.moving = moving
	s.notify()
}

// leave makes sure that log is synced and takes no more events.
func (s *Spool) leave(ctx context.Context, log *Log) error {
	if err := s.Sync(ctx); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if log != s.active() {
		return nil
	}
	return s.startLog()
}

func (s *Spool) carryStep(ctx context.Context, log *Log, done uint64, moved ...events.Event) error {
	var refusals error
	_, err := s.append(Entry{
		Events: moved, Mark: carryMark(log, done), Urgent: true,
		Refused: func(err error) { refusals = errors.Join(refusals, err) },
	})
	if refusals != nil {
		s.options.Log.Error("events no longer fit their limit under their new numbers", "error", refusals)
	}
	s.mu.Lock()
	failing := s.failure != nil
	s.mu.Unlock()
	// Copies wait for a sync when a whole file is done, or when they would pile up in memory.
	if err != nil || !failing && log.fileHolding(done).first == log.Trimmed() {
		return err
	}
	if err := s.Sync(ctx); err != nil {
		return err
	}
	// The copies are on disk, so the files that they came from can go.
	log.writing.Lock()
	defer log.writing.Unlock()
	return log.trim(done)
}

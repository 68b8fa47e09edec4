// Package recordfiles is the exporter's file sink: one RECORDSTREAM record for
// each event, in files that are renamed into place when they are finished.
//
// The writer is one side of a two-phase commit. Its caller holds the commit
// point, a stored number, so that replicas on separate volumes never write an
// event twice:
//
//	Open, Recover(stored number)
//	Write..., Prepare, store the number, Commit (or Rollback if it was not stored)
//	Close
package recordfiles

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

// Options say where files go and when they are finished.
type Options struct {
	// Dir is a folder that the caller has locked.
	Dir string
	// A commit finishes a file that has MaxSize bytes before compression, or
	// was started MaxAge ago. Zero means no limit.
	MaxSize int64
	MaxAge  time.Duration
	// Gzip compresses a file when it is finished.
	Gzip bool
}

type phase uint8

const (
	// opened: the last commit on disk awaits Recover.
	opened phase = iota
	writing
	// prepared: the last commit on disk awaits Commit or Rollback.
	prepared
	// failed: the file or the note may hold part of a commit, until Rollback.
	failed
	closed
)

var phaseProblems = [...]string{
	opened:   "Recover has not been called",
	prepared: "a prepared commit awaits Commit or Rollback",
	failed:   "an earlier error awaits Rollback",
	closed:   "the writer is closed",
}

// Writer writes the files of one folder. It is not safe for concurrent use.
type Writer struct {
	options Options
	phase   phase
	// state.held has every committed id, and state.commit is the last commit's number.
	state             state
	pending, excluded idSets
	notes             *notebook
	// undecided means that a note on disk may announce commit state.commit+1.
	undecided bool
	open      *partial
	// finishing is a file that takes no more records, and is not yet in place.
	finishing *stem

	event   events.Event
	builder Builder
	// afterStep lets tests look at the folder after each step that changes it.
	afterStep func()
}

// Volume returns the folder's id, which is random and made once.
func (w *Writer) Volume() string { return w.state.volume }

// Held returns a copy of the ids that the folder holds or has held, those
// written since the last commit included.
func (w *Writer) Held() map[events.Log]events.RangeSet {
	held := w.state.held.clone()
	held.merge(w.pending)
	return held
}

// Exclude adds to the ids that Write skips, until the writer is closed.
func (w *Writer) Exclude(ids map[events.Log]events.RangeSet) { w.excluded.merge(ids) }

func (w *Writer) misuse(action string) error {
	return fmt.Errorf("%s record files: %s", action, phaseProblems[w.phase])
}

// check notes that an error has left something for Rollback to undo.
func (w *Writer) check(action string, err error) error {
	if err == nil {
		return nil
	}
	w.phase = failed
	return fmt.Errorf("%s record files: %w", action, err)
}

// Write appends the records of span that are neither held nor excluded, and
// returns how many those were. After an error, call Rollback.
func (w *Writer) Write(span chain.Span) (written int, err error) {
	if w.phase != writing {
		return 0, w.misuse("write")
	}
	if len(span.Records) == 0 {
		return 0, nil
	}
	first := span.Records[0].ID
	missing := events.RangeSet{{First: first, Last: first + uint64(len(span.Records)) - 1}}.
		Subtract(w.state.held[span.Log]).Subtract(w.pending[span.Log]).Subtract(w.excluded[span.Log])
	for _, ids := range missing {
		if err := w.append(span.Log, ids.First, span.Records[ids.First-first:ids.Last-first+1]); err != nil {
			return written, w.check("write", err)
		}
		w.pending.add(span.Log, ids)
		written += int(ids.Last - ids.First + 1)
	}
	return written, nil
}

func (w *Writer) append(log events.Log, first uint64, records []chain.Record) (err error) {
	if w.open == nil {
		if err := w.finish(); err != nil {
			return err
		}
		if w.open, err = createPartial(w.options.Dir, stem{time.Now(), w.state.volume, w.state.finished + 1}); err != nil {
			return err
		}
		w.afterStep()
	}
	for i := range records {
		record := &records[i]
		if _, err := w.event.Decode(record.Body); err != nil {
			return fmt.Errorf("id %d of log %v: %w", record.ID, log, err)
		}
		if w.event.Log() != log || record.ID != first+uint64(i) {
			return fmt.Errorf("id %d of log %v is out of place in a span of log %v", record.ID, w.event.Log(), log)
		}
		if err := w.open.add(w.builder.Build(&w.event, record)); err != nil {
			return err
		}
	}
	return nil
}

// Flush hands buffered records to the operating system, so that readers of the partial file see them.
func (w *Writer) Flush() error {
	if w.phase == failed || w.phase == closed {
		return w.misuse("flush")
	}
	if w.open == nil {
		return nil
	}
	return w.check("flush", w.open.flush())
}

// Prepare makes what was written durable as the next commit, and returns its
// number. The number of a commit that was rolled back is given out again.
// After an error, call Rollback.
func (w *Writer) Prepare() (number uint64, err error) {
	if w.phase != writing {
		return 0, w.misuse("prepare")
	}
	// A note must not speak of the next file until the state calls the last one finished.
	if err := w.finish(); err != nil {
		return 0, w.check("prepare", err)
	}
	next := w.committedNote()
	next.commit++
	if w.open != nil {
		if err = w.open.flush(); err == nil && w.open.size > w.open.committed {
			err = w.open.file.Sync()
		}
		if err != nil {
			return 0, w.check("prepare", err)
		}
		next.to = w.open.size
		// A crash here leaves a tail that no note covers, which Open cuts.
		w.afterStep()
	}
	w.undecided = true
	if err := w.notes.write(next); err != nil {
		return 0, w.check("prepare", err)
	}
	// A crash here leaves the commit for Recover to keep or to cut.
	w.afterStep()
	w.phase = prepared
	return next.commit, nil
}

// committedNote describes the folder as it was at the last commit.
func (w *Writer) committedNote() note {
	if w.open == nil {
		return note{file: w.state.finished + 1, commit: w.state.commit}
	}
	return note{file: w.open.number, commit: w.state.commit, from: w.open.committed, to: w.open.committed}
}

// Commit keeps the prepared commit, if there is one, and then finishes the file
// if it is due and holds nothing uncommitted. An error in finishing does not
// undo the commit, and the next Commit or Write tries again.
func (w *Writer) Commit() error {
	if w.phase != writing && w.phase != prepared {
		return w.misuse("commit")
	}
	if w.phase == prepared {
		w.keep()
	}
	if w.open != nil && len(w.pending) == 0 {
		tooLarge := w.options.MaxSize > 0 && w.open.size >= w.options.MaxSize
		tooOld := w.options.MaxAge > 0 && time.Since(w.open.opened) >= w.options.MaxAge
		if tooLarge || tooOld {
			return w.finishOpen()
		}
	}
	return w.finish()
}

// keep needs no write: the caller's stored number is the durable fact.
func (w *Writer) keep() {
	w.state.held.merge(w.pending)
	clear(w.pending)
	if w.open != nil {
		w.open.committed = w.open.size
	}
	w.state.commit, w.undecided, w.phase = w.notes.last.commit, false, writing
}

// Rollback cuts off all that was written since the last commit, and forgets
// its ids. It makes no file longer, and may be repeated after an error.
func (w *Writer) Rollback() error {
	if w.phase == opened || w.phase == closed {
		return w.misuse("roll back")
	}
	return w.check("roll back", w.discard())
}

func (w *Writer) discard() error {
	clear(w.pending)
	if w.undecided {
		if err := w.notes.write(w.committedNote()); err != nil {
			return err
		}
		// A crash here leaves a tail that no note covers, which Open cuts.
		w.afterStep()
		w.undecided = false
	}
	if w.open != nil {
		if err := w.open.cut(w.open.committed); err != nil {
			return err
		}
		// A crash here leaves the committed records, or an empty file that Open removes.
		w.afterStep()
		if w.open.size == 0 {
			if err := os.Remove(w.open.file.Name()); err != nil && !errors.Is(err, os.ErrNotExist) {
				return err
			}
			_ = w.open.file.Close() // Nothing in it is wanted.
			w.open = nil
		}
	}
	w.phase = writing
	return nil
}

// Recover decides the last prepared commit, N, by the number that the caller has
// stored. If that is known to be N-1 the commit is cut off, and otherwise it is
// kept. A caller that has never stored a number for this volume knows it to be 0.
//
// Call it after Open. It also serves in place of Commit or Rollback, when the
// caller has had to look up whether a number was stored.
func (w *Writer) Recover(stored uint64, known bool) error {
	if w.phase == closed {
		return w.misuse("recover")
	}
	refused := known && stored+1 == w.notes.last.commit
	if w.undecided && w.phase != failed && !refused {
		w.keep()
	} else if err := w.discard(); err != nil {
		return w.check("recover", err)
	}
	if known {
		// The folder is behind if it lost its notes. Its next number must still be new.
		w.state.commit = max(w.state.commit, stored)
	}
	return nil
}

// Close finishes the open file with its committed records. If a commit is
// still undecided, the file stays partial for the next Recover.
func (w *Writer) Close() (err error) {
	if w.phase == closed {
		return nil
	}
	if w.phase == writing || w.phase == failed {
		if err = w.Rollback(); err == nil {
			err = w.finishOpen()
		}
	}
	w.phase = closed
	if w.open != nil {
		err = errors.Join(err, w.open.file.Close())
	}
	if w.notes != nil {
		err = errors.Join(err, w.notes.file.Close())
	}
	return err
}

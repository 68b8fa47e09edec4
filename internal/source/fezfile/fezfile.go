// Package fezfile follows a file of fez JSON lines through rotation.
//
// A file is known by its content, not by its name or inode, so it is found again
// after it has been renamed, copied and truncated, or compressed.
package fezfile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/auditline/auditline/internal/source"
)

// Options say what to follow.
type Options struct {
	// Path need not exist yet. Rotated files are looked for beside it.
	Path string
	// Log may be nil.
	Log *slog.Logger
	// Poll is the pause at the end of the file, by default a quarter of a second.
	Poll time.Duration
}

// quietPolls is how long a rotated file must stay still before it is left,
// since a writer may have opened it just before it was renamed.
const quietPolls = 4

type follower struct {
	path     string
	sink     source.Sink
	rotated  *rotated
	position position
	// current is nil until the file of position has been found.
	current *file
	// quiet counts the polls in a row that found nothing after a rotation.
	quiet  int
	losses []source.Loss
	batch  batch
}

// sinkError ends Run, where trouble with the files only delays it.
type sinkError struct{ error }

// Run takes each line once, from the sink's stored position on, until ctx ends.
// On a first start it reads Path from its beginning, and no file rotated earlier.
func Run(ctx context.Context, options Options, sink source.Sink) error {
	path, err := filepath.Abs(options.Path)
	if err != nil {
		return err
	}
	f := &follower{path: path, sink: sink, rotated: &rotated{live: path}}
	defer func() { f.current.close() }()
	if err := f.resume(ctx); err != nil && ctx.Err() == nil {
		return fmt.Errorf("follow %s: %w", path, err)
	}
	log := cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	for failing := false; ctx.Err() == nil; {
		progressed, err := f.step(ctx)
		if fatal, ok := errors.AsType[sinkError](err); ok && ctx.Err() == nil {
			return fmt.Errorf("follow %s: %w", path, fatal.error)
		} else if err != nil && !ok && !failing {
			log.Warn("cannot read fez records; will keep trying", "path", path, "error", err)
		}
		if failing = err != nil; progressed && !failing {
			f.quiet = 0
			continue
		}
		f.quiet++
		select {
		case <-ctx.Done():
		case <-time.After(cmp.Or(options.Poll, time.Second/4)):
		}
	}
	return nil
}

func (f *follower) source() string { return "fez:" + f.path }

func (f *follower) resume(ctx context.Context) error {
	live, err := openFile(f.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	defer live.close()
	if stored := f.sink.Position(f.source()); stored != nil {
		f.position, err = decodePosition(stored)
		return err
	}
	earlier, err := f.rotated.list()
	if err != nil {
		return err
	}
	for _, old := range earlier {
		if old.id != live.id() {
			f.position.finish(old.id, old.modified)
		}
	}
	// From here on, a file that is rotated while we are away is known to be new.
	return f.deliver(ctx, nil)
}

// step reads some lines or moves on to another file, and reports whether it did.
func (f *follower) step(ctx context.Context) (bool, error) {
	if f.current == nil {
		return f.find(ctx)
	}
	progressed, err := f.read(ctx, false)
	switch {
	case errors.Is(err, errChanged):
		f.current.close()
		f.current, f.quiet = nil, 0
		return false, nil
	case errors.Is(err, errDamaged):
		f.lose(source.LossUnreadable, fmt.Sprintf("%s after line %d: %v", f.current.path, f.position.Lines, err))
		return true, f.leave(ctx)
	case progressed || err != nil:
		return progressed, err
	case f.current.isAt(f.path):
		f.quiet = 0
		return false, nil
	case f.quiet < quietPolls && (f.current.path == f.path || !f.current.isOld()):
		return false, nil
	}
	return f.moveOn(ctx)
}

// moveOn leaves a file that has been rotated, once there is another to go to:
// until then a writer may still hold it open.
func (f *follower) moveOn(ctx context.Context) (bool, error) {
	next, err := f.successor()
	if next == nil {
		return false, err
	}
	// An editor saves by putting a copy in the file's place.
	if _, err := next.after(&f.position, 0); err == nil && f.position.Offset > 0 && next.id() == f.position.File {
		f.current.close()
		f.current = next
		return true, nil
	}
	next.close()
	if progressed, err := f.read(ctx, true); progressed || err != nil {
		return progressed, err
	}
	return true, f.leave(ctx)
}

// find opens the file that the position is in, or else the next one.
func (f *follower) find(ctx context.Context) (bool, error) {
	if f.position.Offset == 0 {
		next, err := f.successor()
		if f.current = next; next != nil {
			f.position.File = next.id()
		}
		return next != nil, err
	}
	copies, err := f.rotated.copiesOf(f.position.File)
	if err != nil {
		return false, err
	}
	overtaken := false
	for _, path := range append([]string{f.path}, copies...) {
		candidate, err := openFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return false, err
		}
		if _, err = candidate.after(&f.position, 0); err == nil {
			f.current = candidate
			return true, nil
		}
		candidate.close()
		overtaken = overtaken || path != f.path && errors.Is(err, errShorter) && candidate.damage() == nil
	}
	// Rotation takes several steps, during which a file can be hard to find.
	if f.quiet < quietPolls {
		return false, nil
	}
	// We had read the original beyond the end of its copy, so the copy adds nothing.
	if !overtaken {
		f.lose(source.LossVacuumed, fmt.Sprintf("%s was removed or rewritten and no rotated copy lies beside it: any lines after line %d are lost",
			f.path, f.position.Lines))
	}
	return true, f.leave(ctx)
}

// successor opens the oldest file that has not been read, or returns nil.
func (f *follower) successor() (*file, error) {
	live, err := openFile(f.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	liveID := live.id()
	files, err := f.rotated.list()
	if err != nil {
		live.close()
		return nil, err
	}
	for _, old := range files {
		if !old.numbered || !f.position.isNew(old.id, old.modified) {
			continue
		}
		// The live file is being copied, or was rotated after we opened it.
		if old.id == liveID {
			break
		}
		live.close()
		return old.open()
	}
	if liveID == 0 {
		live.close()
		return nil, nil
	}
	return live, nil
}

// leave marks the position's file as read.
func (f *follower) leave(ctx context.Context) error {
	f.position.finish(f.position.File, f.current.modified())
	f.current.close()
	f.current = nil
	return f.deliver(ctx, nil)
}

func (f *follower) lose(reason, detail string) {
	f.losses = append(f.losses, source.Loss{Reason: reason, Detail: detail})
}

// deliver stores entries, the losses so far and the position in one step.
func (f *follower) deliver(ctx context.Context, entries []source.Entry) error {
	delivery := source.Delivery{Losses: f.losses, Entries: entries, Source: f.source(), Position: f.position.encode()}
	f.losses = nil
	// A crash leaves all of this or none, so no line is missed or repeated.
	if err := f.sink.Take(ctx, delivery); err != nil {
		return sinkError{err}
	}
	return nil
}

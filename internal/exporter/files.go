package exporter

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/recordfiles"
	"github.com/auditline/auditline/internal/retry"
)

const (
	// commitDelay is how long records wait for a commit. Readers of the partial file see them sooner.
	commitDelay    = 500 * time.Millisecond
	orphanInterval = 15 * time.Second
)

// files is the RECORDSTREAM sink. The commit point of its files is the roster,
// which holds each volume's last commit number beside the positions.
type files struct {
	*exporter
	metrics *group.Metrics
	options recordfiles.Options
	lock    *os.File
	writer  *recordfiles.Writer
}

func openFiles(e *exporter) (*files, error) {
	s := e.settings
	dir, lock, err := durable.LockSlot(s.RecordsDir)
	if err != nil {
		return nil, err
	}
	f := &files{exporter: e, lock: lock, options: recordfiles.Options{
		Dir: dir, MaxSize: int64(s.RecordsSize), MaxAge: s.RecordsAge, Gzip: s.RecordsGzip,
	}}
	if f.writer, err = recordfiles.Open(f.options); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	f.metrics = group.NewMetrics(e.env.Metrics, bus.SinkRecords)
	return f, nil
}

func (f *files) close() error { return errors.Join(f.writer.Close(), f.lock.Close()) }

func (f *files) work(ctx context.Context, term *group.Term) error {
	defer f.metrics.Working(term)()
	if err := f.writer.Recover(term.Start.Volumes[f.writer.Volume()], true); err != nil {
		return err
	}
	if err := f.exchangeHeld(ctx, term); err != nil {
		return err
	}
	feed, err := term.OpenFeed(ctx, term.Partitions, term.Positions(term.Start), f.metrics, f.settings.Spans)
	if err != nil {
		return err
	}
	defer feed.Close()
	term.Ready(nil)
	finishing, cancel := retry.Linger(ctx, group.WindDown)
	defer cancel()
	for lookedAround := (time.Time{}); ctx.Err() == nil; {
		from := feed.Position
		written, err := f.write(ctx, feed)
		if err != nil {
			return errors.Join(err, f.writer.Rollback())
		}
		if feed.Position != from {
			err = f.store(finishing, term, feed.Position, written)
		}
		if err == nil {
			err = f.writer.Commit()
		}
		if err != nil {
			return err
		}
		if time.Since(lookedAround) > orphanInterval {
			f.finishOrphans(ctx, term)
			lookedAround = time.Now()
		}
	}
	return nil
}

func (f *files) write(ctx context.Context, feed *group.Feed) (written int, err error) {
	// A commit is where a file can end, so it also bounds how far one overshoots its size.
	room := f.options.MaxSize / 4
	for due := time.Now().Add(commitDelay); ctx.Err() == nil && time.Now().Before(due) && room > 0; {
		item, err := feed.Next(ctx, time.Until(due))
		if err != nil {
			return 0, err
		}
		if item == nil {
			continue
		}
		n, err := f.writer.Write(item.Span)
		if err == nil && feed.Pending == 0 {
			err = f.writer.Flush()
		}
		if err != nil {
			return 0, err
		}
		written, room = written+n, room-int64(item.Batch.Size)
	}
	return written, nil
}

// store is the commit point. If it fails, the next term learns from the roster how it went.
func (f *files) store(ctx context.Context, term *group.Term, reached bus.Position, written int) (err error) {
	var number uint64
	if written > 0 {
		if number, err = f.writer.Prepare(); err != nil {
			return errors.Join(err, f.writer.Rollback())
		}
	}
	// A crash here leaves a prepared commit that the roster lacks, and Recover cuts it off.
	_, err = term.Update(ctx, func(r *group.Roster) {
		r.Advance(term.Partitions, reached)
		if written > 0 {
			r.Volumes[f.writer.Volume()] = number
		}
	})
	if err == nil {
		f.metrics.Events.Add(float64(written))
	}
	return err
}

// finishOrphans finishes the partial files of replicas that shared our volume and are gone.
func (f *files) finishOrphans(ctx context.Context, term *group.Term) {
	for _, dir := range durable.Slots(f.settings.RecordsDir) {
		if dir == f.options.Dir || !recordfiles.HasPartial(dir) {
			continue
		}
		if err := f.finishOrphan(ctx, term, dir); err != nil && !errors.Is(err, durable.ErrLocked) && ctx.Err() == nil {
			f.log.Warn("a stopped replica's file was not finished", "dir", dir, "error", err)
		}
	}
}

func (f *files) finishOrphan(ctx context.Context, term *group.Term, dir string) error {
	lock, err := durable.Lock(dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	// A write, unlike a read, rules out that the dead replica's last one lands later.
	roster, err := term.Update(ctx, func(*group.Roster) {})
	if err != nil {
		return err
	}
	options := f.options
	options.Dir = dir
	writer, err := recordfiles.Open(options)
	if err != nil {
		return err
	}
	return errors.Join(writer.Recover(roster.Volumes[writer.Volume()], true), writer.Close())
}

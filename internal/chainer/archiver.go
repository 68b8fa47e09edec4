package chainer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/pkg/events"
)

// commitInterval is how often the archive is synced and signed.
const commitInterval = 2 * time.Second

// archiver is the sink that writes CHAINED to this chainer's volume.
type archiver struct {
	*chainer
	options archive.Options
	volume  string
	reader  *archive.Reader
	// broken means that the writer has failed and no other has been opened yet.
	broken bool

	mu     sync.Mutex
	writer *archive.Writer
	// links is how far this volume has each log, synced or not.
	links map[events.Log]chain.Link
	// unsound logs forked or had a hole, so nothing more of them is confirmed.
	unsound map[events.Log]bool
	// positions is how far all volumes together have synced each of our partitions.
	positions map[int]bus.Position
	siblings  bool
}

func newArchiver(c *chainer, options archive.Options) (*archiver, error) {
	a := &archiver{chainer: c, options: options, unsound: map[events.Log]bool{}}
	if err := a.open(); err != nil {
		return nil, err
	}
	a.volume = a.writer.Volume()
	var err error
	if a.reader, err = archive.Open(options.Dir); err != nil {
		return nil, errors.Join(err, a.close())
	}
	return a, nil
}

func (a *archiver) open() error {
	writer, err := archive.OpenWriter(a.options)
	if err != nil {
		return fmt.Errorf("open archive: %w", err)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.writer, a.links, a.broken = writer, writer.Logs(), false
	return nil
}

func (a *archiver) close() error {
	if a.broken {
		return nil
	}
	return a.writer.Close()
}

func (a *archiver) written(log events.Log) chain.Link {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.links[log]
}

func (a *archiver) allWritten() map[events.Log]chain.Link {
	a.mu.Lock()
	defer a.mu.Unlock()
	return maps.Clone(a.links)
}

func (a *archiver) hasSiblings() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.siblings
}

// archived returns the part of a log that is synced, here or on another volume.
func (a *archiver) archived(partition int, tip bus.Tip) chain.Link {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.unsound[tip.Log] {
		return chain.Link{}
	}
	if tip.Position.Time != 0 && a.positions[partition].Covers(tip.Position) {
		return tip.Link
	}
	link, _ := a.writer.Committed(tip.Log)
	return link
}

func (a *archiver) linkAt(log events.Log, next uint64) (chain.Link, bool) {
	link, found, err := a.reader.LinkAt(log, next)
	return link, found && err == nil
}

// begin takes note of a term's roster, before its partitions answer anyone.
func (a *archiver) begin(term *group.Term) {
	if term.Rewound {
		a.healer.suspect()
	}
	a.note(term, term.Start)
}

func (a *archiver) note(term *group.Term, roster group.Roster) {
	siblings := slices.DeleteFunc(slices.Sorted(maps.Keys(roster.Volumes)), func(v string) bool { return v == a.volume })
	a.writer.SetSiblings(siblings)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.siblings, a.positions = len(siblings) > 0, map[int]bus.Position{}
	for _, log := range roster.Unsound {
		a.unsound[log] = true
	}
	for _, partition := range term.Partitions {
		a.positions[partition] = roster.Slots[partition].Position
	}
}

// run archives until the term ends. It gives up only if the term has to start anew.
func (a *archiver) run(ctx context.Context, term *group.Term) (fatal error) {
	failed := false
	_ = retry.Until(ctx, a.log, "archiving", func() error {
		if failed {
			if fatal = a.resume(ctx, term); fatal != nil {
				return nil
			}
		}
		err := a.follow(ctx, term)
		if errors.Is(err, archive.ErrWriterFailed) {
			_ = a.close() // It has failed already; opening finds out what survived.
			a.broken = true
		}
		if failed = err != nil; failed && ctx.Err() == nil {
			term.Ready(err)
		}
		return err
	})
	return fatal
}

func (a *archiver) resume(ctx context.Context, term *group.Term) error {
	if _, err := a.bus.Load(ctx); err != nil {
		return err
	}
	if err := errors.Join(a.checkDeployment(ctx), term.Resume(ctx)); err != nil {
		return err
	}
	a.begin(term)
	return nil
}

func (a *archiver) follow(ctx context.Context, term *group.Term) error {
	if a.broken {
		if err := a.open(); err != nil {
			return err
		}
	}
	partitions := a.bus.Deployment().Partitions
	err := a.writer.Release(func(log events.Log) bool {
		return !slices.Contains(term.Partitions, bus.Partition(log.Host, partitions))
	})
	if err != nil {
		return err
	}
	feed, err := term.OpenFeed(ctx, term.Partitions, term.Positions(term.Start), a.metrics.sink, a.settings.Spans)
	if err != nil {
		return err
	}
	defer feed.Close()
	term.Ready(nil)
	finishing, cancel := retry.Linger(ctx, group.WindDown)
	defer cancel()
	seen := map[events.Log]uint64{}
	// A head that jumps ahead was restored from another volume, which has the records between.
	feed.Restated = func(run *chain.Run) { delete(seen, run.Batch.Log) }
	for stored := feed.Position; ; stored = feed.Position {
		for due := time.Now().Add(commitInterval); err == nil && ctx.Err() == nil && time.Now().Before(due); {
			var item *group.Item
			if item, err = feed.Next(ctx, time.Until(due)); item != nil {
				if err := a.append(item, seen); err != nil {
					// What was written before still deserves its signature.
					return errors.Join(err, a.writer.Commit())
				}
			}
		}
		if err = errors.Join(err, a.commit(finishing, term, stored, feed.Position)); err != nil || ctx.Err() != nil {
			return err
		}
	}
}

// append writes one run. seen holds each log's size as this feed last showed it.
func (a *archiver) append(item *group.Item, seen map[events.Log]uint64) error {
	log := item.Span.Log
	err := a.writer.Append(&item.Run, item.Span)
	if err != nil && !errors.Is(err, archive.ErrFork) && !errors.Is(err, chain.ErrBrokenRun) {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if held := a.links[log].Next; err == nil && item.After.Next > held {
		a.metrics.sink.Events.Add(float64(item.After.Next - max(held, item.Before.Next)))
		a.links[log] = item.After.Link
	}
	if last, known := seen[log]; err == nil && known && item.Before.Next > last {
		err = fmt.Errorf("records %d to %d did not reach the archive", last, item.Before.Next-1)
	}
	seen[log] = item.After.Next
	if err != nil && !a.unsound[log] {
		a.unsound[log] = true
		a.metrics.unsoundLogs.Inc()
		a.log.Error("the broker contradicts the archive, so this log's spool is no longer confirmed; run `auditline verify`",
			"log", log.String(), "error", err)
	}
	return nil
}

func (a *archiver) commit(ctx context.Context, term *group.Term, stored, reached bus.Position) error {
	if err := a.writer.Commit(); err != nil || reached == stored {
		return err
	}
	// A crash here leaves the position behind the files, and the overlap is skipped.
	a.mu.Lock()
	hasLogs, unsound := len(a.links) > 0, slices.Collect(maps.Keys(a.unsound))
	a.mu.Unlock()
	roster, err := term.Update(ctx, func(r *group.Roster) {
		r.Advance(term.Partitions, reached)
		// The position will cover what was refused, so every later owner has to know.
		r.Unsound = slices.Compact(slices.SortedFunc(slices.Values(slices.Concat(r.Unsound, unsound)), events.Log.Compare))
		if hasLogs {
			r.Volumes[a.volume] = 1
		}
	})
	if err == nil {
		a.note(term, roster)
	}
	return err
}

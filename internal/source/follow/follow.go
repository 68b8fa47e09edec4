// Package follow reads journald's files as they grow, and delivers each entry once.
//
// Three facts about journald shape it. The files of one name, such as system
// or user-1000, form a series in which seqnums rise across rotations, so a
// position needs one mark for each (series.go). All series of a journald draw on
// one counter, so a hole in the merged numbers is a loss (holes.go). A flush
// copies /run to /var under new seqnums but with the same monotonic times, by
// which the copies are known (lanes.go).
package follow

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/pkg/journal"
)

// SourceName is the name under which the position is stored.
const SourceName = "journal"

// DefaultDirs are the folders that journald writes to.
var DefaultDirs = []string{"/var/log/journal", "/run/log/journal"}

const (
	defaultPoll = 2 * time.Second
	// maxBusyTime bounds the reading between two looks at the folders, since a
	// file that a flush removes can be read only if it is open by then.
	maxBusyTime = 100 * time.Millisecond
	// onlyNewLookBack entries at the end of each series are read and dropped by
	// OnlyNew, which fills the lanes. It exceeds the lines that share one time.
	onlyNewLookBack = 1 << 15
)

// Options say what to follow.
type Options struct {
	// Dirs hold journal files, themselves or in their subfolders. They need not
	// exist yet. The default is DefaultDirs.
	Dirs []string
	// OnlyNew makes the very first start skip the entries that are already there.
	OnlyNew bool
	// Poll is how often the folders are read without word from inotify.
	Poll time.Duration
	// Ready, if set, is called once no entry written from then on can be missed.
	Ready   func()
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

type follower struct {
	log     *slog.Logger
	metrics *metrics
	sink    source.Sink
	roots   []root
	watcher *watcher

	position position
	// unsaved is set when position has changed since the last delivery.
	unsaved bool
	series  map[seriesKey]*series
	// busy are the series that may have entries left since the last scan.
	busy    []*series
	paths   map[string]*pathState
	scanned time.Time
	// denied is set while a file that may be sound cannot be opened.
	denied bool

	cache journal.Cache
	entry journal.Entry
	batch batch
	// dropping is set while OnlyNew passes what was there.
	dropping bool
}

// Run follows the journal until ctx ends, and then returns nil. It fails if the
// sink does, or if the stored position cannot be read.
func Run(ctx context.Context, options Options, sink source.Sink) error {
	f, err := newFollower(options, sink)
	if err != nil {
		return err
	}
	defer f.close()
	if err := f.run(ctx, options); ctx.Err() == nil {
		return fmt.Errorf("follow journal: %w", err)
	}
	return nil
}

func newFollower(options Options, sink source.Sink) (*follower, error) {
	f := &follower{
		log: cmp.Or(options.Log, slog.Default()), sink: sink,
		series: map[seriesKey]*series{}, paths: map[string]*pathState{},
	}
	if stored := sink.Position(SourceName); stored != nil {
		var err error
		if f.position, err = decodePosition(stored); err != nil {
			return nil, fmt.Errorf("follow journal: stored position: %w", err)
		}
	} else {
		f.position.Since = uint64(max(time.Now().UnixMicro(), 1))
		f.unsaved, f.dropping = true, options.OnlyNew
	}
	if len(options.Dirs) == 0 {
		options.Dirs = DefaultDirs
	}
	for _, dir := range options.Dirs {
		f.roots = append(f.roots, newRoot(dir))
	}
	f.metrics = newMetrics(options.Metrics)
	f.watcher = newWatcher(f.log)
	return f, nil
}

func (f *follower) run(ctx context.Context, options Options) error {
	f.scan()
	if len(f.series) == 0 {
		f.log.Warn("no readable journal files yet; waiting for them", "dirs", f.rootPaths())
	}
	if f.dropping {
		f.dropExisting()
	}
	if err := f.deliver(ctx); err != nil {
		return err
	}
	if options.Ready != nil {
		options.Ready()
	}
	for {
		if err := f.drain(ctx); err != nil {
			return err
		}
		if err := f.watcher.wait(ctx, cmp.Or(options.Poll, defaultPoll)); err != nil {
			return err
		}
		f.scan()
	}
}

// dropExisting moves to the end of what the first scan found.
func (f *follower) dropExisting() {
	for _, s := range f.busy {
		s.skipToEnd(onlyNewLookBack)
	}
	for s, cursor := f.earliest(); s != nil; s, cursor = f.earliest() {
		if s.files[0].reader.Next(&f.entry) == nil {
			f.pass(s, &cursor)
		}
	}
	for _, l := range f.position.Lanes {
		l.First = 0
	}
	for again := true; again; {
		again = f.settleEnds()
	}
	f.finishRound()
	f.dropping = false
}

// drain delivers all that the files hold.
func (f *follower) drain(ctx context.Context) error {
	for {
		s, cursor := f.earliest()
		switch {
		case s == nil && f.settleEnds():
		case s == nil:
			f.finishRound()
			return f.deliver(ctx)
		case f.settleHole(s, &cursor):
		default:
			delivered, err := f.take(ctx, s, &cursor)
			if err != nil {
				return err
			}
			if !delivered || time.Since(f.scanned) < maxBusyTime {
				continue
			}
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		f.scan()
	}
}

// earliest returns the series whose next entry was written first, or nil.
func (f *follower) earliest() (best *series, cursor journal.Cursor) {
	busy := f.busy[:0]
	for _, s := range f.busy {
		next, ok := f.peek(s)
		if !ok {
			continue
		}
		if busy = append(busy, s); best == nil || f.precedes(s, &next, best, &cursor) {
			best, cursor = s, next
		}
	}
	f.busy = busy
	return best, cursor
}

// take reads and passes the next entry of s. If the batch has no room for it,
// the batch is delivered first, with a position that does not yet cover the entry.
func (f *follower) take(ctx context.Context, s *series, cursor *journal.Cursor) (delivered bool, err error) {
	if err := s.files[0].reader.Next(&f.entry); err != nil {
		return false, err
	}
	if delivered = !f.batch.fits(&f.entry); delivered {
		if err := f.deliver(ctx); err != nil {
			return false, err
		}
	}
	f.loseVacuumed(s, f.holeBefore(s, cursor))
	f.pass(s, cursor)
	return delivered, nil
}

// pass moves the position over the entry just read, and adds it to the batch unless it is a copy.
func (f *follower) pass(s *series, cursor *journal.Cursor) {
	current := s.files[0]
	retried := s.retrying && s.mark != nil && s.mark.Entry == fingerprint(cursor)
	s.retrying = false
	f.enter(s, current)
	s.mark.Last, s.mark.Entry = cursor.Seqnum, fingerprint(cursor)
	flushed := f.advanceLane(s, cursor, retried)
	f.unsaved = true
	switch {
	case f.dropping:
	case retried || flushed:
		f.metrics.copies.Inc()
		f.batch.skip()
	case f.entry.Damaged && current.vacuumed():
		f.loseVacuumed(s, 1)
	default:
		if f.entry.Damaged {
			f.lose(source.LossUnreadable, 0, fmt.Sprintf(
				"the entry %v in %q was taken, but a field of it is damaged or over %d bytes", cursor, current.path, maxEntrySize))
		}
		if f.entry.Altered && !current.altered {
			current.altered = true
			f.log.Warn("journal file has values that do not match their hashes; it may have been edited", "path", current.path, "first", cursor.String())
		}
		f.batch.add(&f.entry)
	}
}

// finishRound runs when everything that the last scan saw has been passed.
func (f *follower) finishRound() {
	if f.position.Since != 0 && len(f.position.Marks) > 0 {
		f.position.Since, f.unsaved = 0, true
	}
	f.loseVanished()
	for key, s := range f.series {
		if s.mark != nil && s.mark.Open && s.dissolving() {
			s.mark.Open, f.unsaved = false, true
		}
		if s.release(); len(s.files) == 0 {
			delete(f.series, key)
		}
	}
	f.forgetMarks()
	clear(f.entry.Fields[:cap(f.entry.Fields)])
}

func (f *follower) lose(reason string, count uint64, detail string) {
	if !f.dropping {
		f.batch.lose(source.Loss{Reason: reason, Count: count, Detail: detail})
	}
	f.unsaved = true
}

// deliver hands the batch over together with the position. A crash before the
// sink has stored them leaves the old position, from which the same entries follow.
func (f *follower) deliver(ctx context.Context) error {
	if err := ctx.Err(); err != nil || !f.unsaved {
		return err
	}
	delivery := f.batch.delivery
	delivery.Source, delivery.Position = SourceName, positionFormat.Encode(&f.position)
	if err := f.sink.Take(ctx, delivery); err != nil {
		return err
	}
	f.metrics.entries.Add(float64(len(delivery.Entries)))
	for _, loss := range delivery.Losses {
		f.log.Warn("journal entries lost", "reason", loss.Reason, "count", loss.Count, "detail", loss.Detail)
		f.metrics.lost.WithLabelValues(loss.Reason).Add(float64(loss.Count))
	}
	f.batch.reset()
	f.unsaved = false
	return nil
}

func (f *follower) close() {
	f.watcher.close()
	for _, s := range f.series {
		for _, file := range s.files {
			file.close()
		}
	}
}

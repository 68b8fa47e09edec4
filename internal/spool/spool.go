// Package spool keeps a collector's events on disk until an archive has them.
//
// It numbers and chains events as the chainer will, so the collector can tell
// from a hash whether the pipeline holds its events or someone else's.
package spool

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/pkg/events"
)

const (
	maxFileSize = 8 << 20
	// Freeing a full disk starts with a new file, and a clean stop has events to
	// write. The reserve holds room for both.
	reserveName = "reserve"
	reserveSize = 256 << 10
	// A log that is confirmed to its end gets a new file at most this often.
	emptyInterval = 3 * time.Second
)

// Options configure a spool.
type Options struct {
	Dir  string
	Host string
	// Limit bounds the files' total size, give or take one sync.
	Limit int64
	Log   *slog.Logger
	// Synced, if set, is told how long the oldest event of each sync had waited.
	Synced func(waited time.Duration)
}

// Opening says how the previous run ended.
type Opening struct {
	// Unclean is set if it did not stop cleanly.
	Unclean bool
	// Damaged lists files that could not be read, and were set aside.
	Damaged []string
	// Previous is set if the host has a new name, and so a new log.
	Previous events.Log
}

// Spool is safe for concurrent use.
type Spool struct {
	options Options
	lock    *os.File
	// intake admits one writer of events at a time, across its waits.
	intake chan struct{}
	// wake tells the flusher that there is work; stop ends it, and stopped follows.
	wake          chan struct{}
	stop, stopped chan struct{}

	mu   sync.Mutex
	logs []*Log
	// link and marks include what is pending.
	link    chain.Link
	marks   map[string][]byte
	pending []*draft
	spare   []*draft
	// flushing counts the drafts that the flusher holds, and flushingSize their bytes.
	flushing, flushingSize int
	// failure is why the last write failed, and overLimit whether the files are too large.
	failure   error
	overLimit bool
	// moving is set during Carry.
	moving bool
	// progress is closed and replaced whenever a waiter might go on.
	progress chan struct{}
	emptied  time.Time
}

// Open locks the folder and continues its log, or starts one.
func Open(options Options) (*Spool, Opening, error) {
	if err := durable.MkdirAll(options.Dir, 0o700); err != nil {
		return nil, Opening{}, err
	}
	lock, err := durable.Lock(options.Dir)
	if err != nil {
		return nil, Opening{}, fmt.Errorf("%w; each collector needs a spool of its own", err)
	}
	s := &Spool{
		options: options, lock: lock, marks: map[string][]byte{}, progress: make(chan struct{}),
		intake: make(chan struct{}, 1), wake: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	opening, err := s.load()
	if err != nil {
		return nil, Opening{}, errors.Join(fmt.Errorf("open spool %s: %w", options.Dir, err), s.closeFiles())
	}
	s.reserve()
	s.measure()
	go s.flushLoop()
	return s, opening, nil
}

func (s *Spool) load() (opening Opening, err error) {
	entries, err := os.ReadDir(s.options.Dir)
	if err != nil {
		return opening, err
	}
	stoppedAt := map[*Log]int64{}
	for _, entry := range entries {
		id, err := strconv.ParseUint(entry.Name(), 10, 53)
		if err != nil || !entry.IsDir() {
			continue
		}
		log, found, err := openLog(s.options.Dir, id)
		if err != nil {
			return opening, err
		}
		opening.Damaged = append(opening.Damaged, found.damaged...)
		if log != nil {
			s.logs, stoppedAt[log] = append(s.logs, log), found.stoppedAt
		}
	}
	if len(s.logs) == 0 {
		return opening, s.startLog()
	}
	slices.SortFunc(s.logs, func(a, b *Log) int { return cmp.Compare(a.generation, b.generation) })
	active := s.active()
	s.link, s.marks = active.synced, maps.Clone(active.marks)
	if opening.Unclean = stoppedAt[active] == 0; !opening.Unclean {
		// Cutting the frame off needs no room on the disk, as writing another would.
		if err := active.cut(stoppedAt[active]); err != nil {
			return opening, err
		}
	}
	if active.ID.Host != s.options.Host {
		opening.Previous = active.ID
		return opening, s.startLog()
	}
	return opening, nil
}

// startLog makes a new log the active one. Nothing may be pending.
func (s *Spool) startLog() error {
	log := newLog(s.options.Dir, events.Log{Host: s.options.Host, ID: 1 + rand.Uint64N(events.MaxLogID)}, 0)
	if err := log.ID.Validate(); err != nil {
		return err
	}
	if len(s.logs) > 0 {
		log.generation = s.active().generation + 1
	}
	log.marks = maps.Clone(s.marks)
	if err := log.roll(); err != nil {
		return err
	}
	// A crash here leaves an empty log that goes on from the sources' positions.
	s.logs, s.link = append(s.logs, log), chain.Link{}
	return nil
}

func (s *Spool) active() *Log { return s.logs[len(s.logs)-1] }

// Logs returns the logs that have files, oldest first. The last takes new events.
func (s *Spool) Logs() []*Log {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.logs)
}

// Mark returns the last position that a source gave, or nil.
func (s *Spool) Mark(source string) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.marks[source])
}

// Size returns the bytes in the spool's files.
func (s *Spool) Size() (total int64) {
	for _, log := range s.Logs() {
		total += log.size()
	}
	return total
}

// measure decides whether the spool is over its limit. It stays so until a
// tenth is free, so that one outage is reported as one.
func (s *Spool) measure() {
	size := s.Size()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.overLimit = size >= s.options.Limit || s.overLimit && size > s.options.Limit/10*9
	s.notify()
}

func (s *Spool) notify() {
	close(s.progress)
	s.progress = make(chan struct{})
}

func (s *Spool) reservePath() string { return filepath.Join(s.options.Dir, reserveName) }

// reserve and release may fail on a full disk, which only leaves less in hand.
func (s *Spool) reserve() {
	if info, err := os.Stat(s.reservePath()); err != nil || info.Size() < reserveSize {
		_ = os.WriteFile(s.reservePath(), make([]byte, reserveSize), 0o600)
	}
}

func (s *Spool) release() { _ = os.Remove(s.reservePath()) }

// Confirm notes that an archive has the first count events of log, and frees
// their files. It reports whether that was the end of a log that takes no more.
func (s *Spool) Confirm(log *Log, count uint64) (gone bool, err error) {
	defer s.measure()
	s.mu.Lock()
	retired, full := log != s.active(), s.full() != nil
	mayEmpty := full || time.Since(s.emptied) > emptyInterval
	s.mu.Unlock()
	if retired && count >= log.Synced().Next {
		return true, s.remove(log)
	}
	log.writing.Lock()
	defer log.writing.Unlock()
	if err := log.trim(count); err != nil {
		return false, err
	}
	if !mayEmpty || count < log.Synced().Next || log.last().size == log.headerSize {
		return false, nil
	}
	if err = log.roll(); err != nil {
		s.release()
		err = log.roll()
	}
	err = errors.Join(err, log.trim(count))
	s.reserve()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.emptied = time.Now()
	return false, err
}

func (s *Spool) remove(log *Log) error {
	log.writing.Lock()
	defer log.writing.Unlock()
	// Oldest first, so that a crash leaves the end of the log.
	if err := log.trim(log.Synced().Next); err != nil {
		return err
	}
	if err := os.Remove(log.path(log.last())); err != nil {
		return err
	}
	s.mu.Lock()
	s.logs = slices.DeleteFunc(s.logs, func(l *Log) bool { return l == log })
	s.mu.Unlock()
	err := errors.Join(log.out.Close(), durable.Sync(log.dir))
	_ = os.Remove(log.dir) // It stays if it holds damaged files.
	return err
}

// Close syncs what is pending and marks the stop as clean.
func (s *Spool) Close() error {
	close(s.stop)
	<-s.stopped
	s.mu.Lock()
	log, link, failure, unwritten := s.active(), s.link, s.failure, s.flushing > 0
	s.mu.Unlock()
	if unwritten {
		return errors.Join(fmt.Errorf("%d events could not be spooled, and the next start will report a loss: %w",
			link.Next-log.Synced().Next, failure), s.closeFiles())
	}
	return errors.Join(s.writeLast(log, []Frame{{Before: link, After: link, Stopped: true}}), s.closeFiles())
}

// writeLast is for the writes of a stop, which may use up the reserve.
func (s *Spool) writeLast(log *Log, frames []Frame) error {
	if log.write(frames, s.fileSize()) == nil {
		return nil
	}
	s.release()
	return log.write(frames, s.fileSize())
}

func (s *Spool) fileSize() int64 { return min(maxFileSize, s.options.Limit/8) }

func (s *Spool) closeFiles() error {
	var problems []error
	for _, log := range s.logs {
		problems = append(problems, log.out.Close())
	}
	return errors.Join(append(problems, s.lock.Close())...)
}

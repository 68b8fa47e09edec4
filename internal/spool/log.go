package spool

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sort"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/pkg/events"
)

const (
	fileSuffix    = ".spool"
	damagedSuffix = ".damaged"
)

// Log is the synced part of one log: the files <log id>/<number>-<events before>.spool.
type Log struct {
	ID         events.Log
	dir        string
	generation uint64
	changed    chan struct{}

	// writing is held across changes to the files, and mu only around the fields.
	writing sync.Mutex
	out     *os.File

	mu     sync.Mutex
	files  []file
	synced chain.Link
	marks  map[string][]byte
	// headerSize is the size that the last file had when it was new.
	headerSize int64
}

type file struct {
	number uint64
	// first is the number of events before this file.
	first uint64
	size  int64
}

func (l *Log) path(f file) string {
	return filepath.Join(l.dir, fmt.Sprintf("%012d-%d%s", f.number, f.first, fileSuffix))
}

func newLog(root string, id events.Log, generation uint64) *Log {
	return &Log{
		ID: id, generation: generation, dir: filepath.Join(root, strconv.FormatUint(id.ID, 10)),
		changed: make(chan struct{}, 1), marks: map[string][]byte{},
	}
}

// Synced returns the end of what is on disk.
func (l *Log) Synced() chain.Link {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.synced
}

// Trimmed returns the number of events that are no longer here.
func (l *Log) Trimmed() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.files[0].first
}

// Changed gets a value after more events were synced. It serves one receiver.
func (l *Log) Changed() <-chan struct{} { return l.changed }

func (l *Log) size() (total int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.files {
		total += f.size
	}
	return total
}

func (l *Log) last() file { return l.files[len(l.files)-1] }

// recovery is what opening a log found.
type recovery struct {
	// stoppedAt is the offset of a clean stop's frame, or 0.
	stoppedAt int64
	// damaged lists files that had no intact frame.
	damaged []string
}

// openLog reads only the last file. It returns nil if no file is usable.
func openLog(root string, id uint64) (*Log, recovery, error) {
	l := newLog(root, events.Log{ID: id}, 0)
	entries, err := os.ReadDir(l.dir)
	if err != nil {
		return nil, recovery{}, err
	}
	for _, entry := range entries {
		var f file
		if _, err := fmt.Sscanf(entry.Name(), "%d-%d", &f.number, &f.first); err != nil || !strings.HasSuffix(entry.Name(), fileSuffix) {
			continue
		}
		info, err := os.Stat(l.path(f))
		if err != nil {
			return nil, recovery{}, err
		}
		f.size = info.Size()
		l.files = append(l.files, f)
	}
	var found recovery
	for ; len(l.files) > 0; l.files = l.files[:len(l.files)-1] {
		if found.stoppedAt, err = l.readLast(); err != nil || l.ID.Host != "" {
			return l, found, err
		}
		path := l.path(l.last())
		found.damaged = append(found.damaged, path+damagedSuffix)
		if err := errors.Join(l.out.Close(), durable.Rename(path, path+damagedSuffix)); err != nil {
			return nil, found, err
		}
	}
	return nil, found, nil
}

func (l *Log) readLast() (stoppedAt int64, err error) {
	if l.out, err = os.OpenFile(l.path(l.last()), os.O_RDWR, 0); err != nil {
		return 0, err
	}
	reader := frameReader{file: l.out, logID: l.ID.ID}
	for {
		frame, err := reader.next(l.last().size)
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return 0, fmt.Errorf("%s: %w", l.out.Name(), err)
		}
		if l.ID.Host == "" {
			l.ID.Host, l.generation, l.headerSize = frame.Host, frame.Generation, reader.offset
		}
		l.synced, stoppedAt = frame.After, 0
		maps.Copy(l.marks, frame.Marks)
		if frame.Stopped {
			stoppedAt = reader.start
		}
	}
	if l.ID.Host == "" {
		return 0, nil
	}
	// What follows the last frame was torn by a crash, and so never published.
	return stoppedAt, l.cut(reader.offset)
}

// cut also syncs, since frames may have been written and not synced before a kill.
func (l *Log) cut(size int64) error {
	l.files[len(l.files)-1].size = size
	return errors.Join(l.out.Truncate(size), l.out.Sync())
}

// roll starts a new file. The caller holds writing.
func (l *Log) roll() error {
	l.mu.Lock()
	header := Frame{Host: l.ID.Host, Generation: l.generation, Before: l.synced, After: l.synced, Marks: l.marks}
	data := header.append(nil, l.ID.ID)
	next := file{first: l.synced.Next, size: int64(len(data))}
	if len(l.files) > 0 {
		next.number = l.last().number + 1
	}
	l.mu.Unlock()
	if err := durable.MkdirAll(l.dir, 0o700); err != nil {
		return err
	}
	err := durable.WriteFile(l.path(next), data, 0o600)
	var out *os.File
	if err == nil {
		out, err = os.OpenFile(l.path(next), os.O_RDWR, 0)
	}
	if err != nil {
		// If it stayed, a restart would take it for the end of the log.
		_ = os.Remove(l.path(next))
		return err
	}
	// A crash here leaves a file with only its first frame, which is a valid end.
	if l.out != nil {
		_ = l.out.Close() // Everything in it is synced.
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.out, l.files, l.headerSize = out, append(l.files, next), next.size
	return nil
}

// write adds frames and syncs them. After an error the log is as before.
func (l *Log) write(frames []Frame, fileSize int64) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	if l.last().size-l.headerSize >= fileSize {
		if err := l.roll(); err != nil {
			return err
		}
	}
	var data []byte
	for i := range frames {
		frames[i].Host, frames[i].Generation = l.ID.Host, l.generation
		data = frames[i].append(data, l.ID.ID)
	}
	_, err := l.out.WriteAt(data, l.last().size)
	if err == nil {
		err = unix.Fdatasync(int(l.out.Fd()))
	}
	if err != nil {
		return errors.Join(err, l.out.Truncate(l.last().size))
	}
	// From here on the events survive a crash, and may be published.
	l.mu.Lock()
	defer l.mu.Unlock()
	l.files[len(l.files)-1].size += int64(len(data))
	before := l.synced
	for i := range frames {
		l.synced = frames[i].After
		maps.Copy(l.marks, frames[i].Marks)
	}
	if l.synced != before {
		select {
		case l.changed <- struct{}{}:
		default:
		}
	}
	return nil
}

// trim removes the files that hold only the first count events, and never the last file.
func (l *Log) trim(count uint64) error {
	for len(l.files) > 1 && l.files[1].first <= count {
		if err := os.Remove(l.path(l.files[0])); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
		// A crash here may bring the file back, to be trimmed again.
		l.mu.Lock()
		l.files = slices.Delete(l.files, 0, 1)
		l.mu.Unlock()
	}
	return nil
}

// fileHolding returns the last file that starts at or before record id, or else the first.
func (l *Log) fileHolding(id uint64) file {
	l.mu.Lock()
	defer l.mu.Unlock()
	after := sort.Search(len(l.files), func(i int) bool { return l.files[i].first > id })
	return l.files[max(after, 1)-1]
}

// fileFrom returns the first file with at least the given number, as it is now.
func (l *Log) fileFrom(number uint64) (file, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := sort.Search(len(l.files), func(i int) bool { return l.files[i].number >= number })
	if i == len(l.files) {
		return file{}, false
	}
	return l.files[i], true
}

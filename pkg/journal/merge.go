package journal

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// IsFileName reports whether journalctl would read a file of this name.
func IsFileName(name string) bool {
	return strings.HasSuffix(name, ".journal") || strings.HasSuffix(name, ".journal~")
}

// Files returns the paths of the journal files in and below dir, sorted. With an
// error, it also returns those that it could list.
func Files(dir string) ([]string, error) {
	var paths []string
	var failures []error
	err := fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		path = filepath.Join(dir, path)
		if err != nil {
			failures = append(failures, &fs.PathError{Op: "list", Path: path, Err: errors.Unwrap(err)})
		} else if IsFileName(entry.Name()) && (entry.Type().IsRegular() || entry.Type() == fs.ModeSymlink) {
			paths = append(paths, path)
		}
		return nil
	})
	return paths, errors.Join(append(failures, err)...)
}

// Merger reads several files as one, in journalctl's order. An entry that
// stands in several of them is returned once.
type Merger struct {
	// SkipRetries also leaves out journald's second try at an entry, which has a
	// seqnum of its own and which journalctl shows. See [Reader.Abandoned].
	SkipRetries bool

	// last gave the entry before.
	last *Reader
	// waiting are the readers whose next entry is not known yet.
	waiting []*Reader
	// queue is sorted by next entry, the earliest last.
	queue []*Reader
	// spare takes the copies of an entry that is damaged or altered.
	spare Entry
}

// Merge merges readers, which share a cache unless they have one. The caller
// still closes them.
func Merge(readers ...*Reader) *Merger {
	cache := new(Cache)
	for _, r := range readers {
		if r.Cache == nil {
			r.Cache = cache
		}
	}
	return &Merger{waiting: slices.Clone(readers)}
}

// Next implements [EntryReader]. Its only errors are *Damage and io.EOF.
func (m *Merger) Next(entry *Entry) error {
	for {
		before := m.last
		if err := m.next(entry); err != nil {
			return err
		}
		if !m.SkipRetries || before == nil || before == m.last {
			return nil
		}
		retry := before.next.cursor
		if retry.Seqnum++; retry != entry.Cursor || !before.Abandoned() {
			return nil
		}
	}
}

func (m *Merger) next(entry *Entry) error {
	for len(m.waiting) > 0 {
		last := len(m.waiting) - 1
		r := m.waiting[last]
		_, err := r.Peek()
		switch {
		case err == nil:
			m.enqueue(r)
		case err != io.EOF: //nolint:errorlint // a Damage may wrap io.EOF
			return err
		default:
			r.front.bytes, r.back.bytes = nil, nil
		}
		m.waiting = m.waiting[:last]
	}
	if len(m.queue) == 0 {
		return io.EOF
	}
	m.last = m.pop()
	if err := m.last.Next(entry); err != nil {
		return err
	}
	// Each other file gives up one copy, so lines that a program really wrote
	// twice in one microsecond are both kept.
	for len(m.queue) > 0 && m.queue[len(m.queue)-1].next.cursor.Compare(entry.Cursor) == 0 {
		other := m.pop()
		if !entry.Damaged && !entry.Altered {
			other.peeked = false
		} else if other.Next(&m.spare) == nil && !m.spare.Damaged && (entry.Damaged || !m.spare.Altered) {
			*entry, m.spare = m.spare, *entry
		}
	}
	return nil
}

func (m *Merger) pop() *Reader {
	last := len(m.queue) - 1
	r := m.queue[last]
	m.queue, m.waiting = m.queue[:last], append(m.waiting, r)
	return r
}

// enqueue searches from the early end, where a reader usually returns: most
// files of a folder are far in the future.
func (m *Merger) enqueue(r *Reader) {
	i := len(m.queue)
	for i > 0 && m.queue[i-1].next.cursor.Compare(r.next.cursor) < 0 {
		i--
	}
	m.queue = slices.Insert(m.queue, i, r)
}

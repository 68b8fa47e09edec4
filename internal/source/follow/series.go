package follow

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/pkg/journal"
)

const (
	// spareMarks of series without files are kept, since a folder may be away for a while.
	spareMarks = 32
	// deletedGrace outlasts the 5 s for which journald may go on writing to a
	// deleted file (LAST_STAT_REFRESH_USEC).
	deletedGrace = 30 * time.Second
)

type seriesKey struct {
	series uint64
	root   uint32
}

// series is the files of one name and seqnum id below one root.
type series struct {
	key    seriesKey
	kind   kind
	folder folder
	// writer stands for the journald: its machine and namespace.
	writer uint32
	// mark is nil until something of the series has been read.
	mark *mark
	// files are open and not known to be finished, the oldest first.
	files []*file
	// retrying is set if the next entry may be journald's second try at the last.
	retrying bool
	// orphaned is set if the file at which reading had stopped is gone.
	orphaned bool
	// damagedUntil is the wall-clock end of the last file that lost entries.
	damagedUntil uint64
}

// seriesOf returns the series that a file belongs to.
func (f *follower) seriesOf(in folder, name string, header *journal.Header) *series {
	kind, user := kindOf(name)
	key := seriesKey{series: digest(header.SeqnumID.String(), user), root: in.root.id}
	s := f.series[key]
	if s == nil {
		s = &series{key: key, folder: in, mark: f.findMark(key)}
		// Until its file is found, an entry that equals the last is taken for a second try.
		s.retrying, s.orphaned = s.mark != nil, s.mark != nil
		f.series[key] = s
	}
	s.kind = max(s.kind, kind)
	if s.writer == 0 || !header.MachineID.IsZero() {
		s.writer = uint32(digest(header.MachineID.String(), in.namespace()))
	}
	return s
}

// findMark also accepts the mark of a root that is no longer followed, so that
// a folder may be mounted under another path.
func (f *follower) findMark(key seriesKey) *mark {
	var moved *mark
	for _, m := range f.position.Marks {
		switch {
		case m.Series != key.series:
		case m.Root == key.root:
			return m
		case !slices.ContainsFunc(f.roots, func(r root) bool { return r.id == m.Root }):
			moved = m
		}
	}
	if moved != nil {
		for _, l := range f.position.Lanes {
			if l.Root == moved.Root {
				l.Root = key.root
			}
		}
		moved.Root, f.unsaved = key.root, true
	}
	return moved
}

// admit queues a file unless it has been read. It goes by the order of files,
// not by the last seqnum: after a power cut, journald gives out again the numbers
// of entries that we have read and the disk has not kept.
func (s *series) admit(candidate *file) bool {
	header := candidate.reader.Header()
	switch m := s.mark; {
	case m == nil:
	case m.File == short(header.FileID):
		candidate.reader.SkipThrough(m.Last)
		s.retrying, s.orphaned = false, false
	case !candidate.active && candidate.head() < m.Head:
		return false
	}
	s.files = append(s.files, candidate)
	return true
}

// sortFiles puts the marked file first and the one that journald writes to last.
func (s *series) sortFiles() {
	rank := func(f *file) int {
		switch {
		case s.mark != nil && s.mark.File == short(f.reader.Header().FileID):
			return 0
		case f.active:
			return 2
		}
		return 1
	}
	slices.SortStableFunc(s.files, func(a, b *file) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.head(), b.head()))
	})
}

// peek returns the next cursor of s, closing the files that are finished.
func (f *follower) peek(s *series) (journal.Cursor, bool) {
	for len(s.files) > 0 {
		current := s.files[0]
		cursor, err := current.reader.Peek()
		if err == nil {
			return cursor, true
		}
		if damage := (*journal.Damage)(nil); errors.As(err, &damage) {
			f.reportDamage(s, current, damage)
			continue
		}
		// A scan refreshes the files after it has listed them, so one that has a
		// successor has been seen in its final state.
		if len(s.files) == 1 || current.active {
			break
		}
		f.leave(s)
	}
	return journal.Cursor{}, false
}

// enter moves the mark to a file.
func (f *follower) enter(s *series, current *file) {
	if s.mark == nil {
		s.mark = &mark{Series: s.key.series, Root: s.key.root}
		f.position.Marks = append(f.position.Marks, s.mark)
	}
	if s.mark.File != current.id {
		s.mark.File, s.mark.Head, s.mark.Lost = current.id, current.head(), 0
	}
	s.orphaned, s.mark.Open = false, s.kind == kindSystem
}

// leave closes the first file of s, which has been read to its end.
func (f *follower) leave(s *series) {
	current := s.files[0]
	if header := current.reader.Header(); s.mark != nil && s.mark.File == current.id {
		// A write that failed may have used up a number.
		s.mark.Last = max(s.mark.Last, header.TailSeqnum)
		s.retrying = current.reader.Abandoned() || current.vacuumed()
	}
	current.close()
	s.files = slices.Delete(s.files, 0, 1)
}

func (f *follower) reportDamage(s *series, current *file, damage *journal.Damage) {
	vacuumed := current.vacuumed()
	if !vacuumed {
		f.log.Warn("journal file is damaged", "error", damage)
	}
	if damage.Lost == 0 {
		return
	}
	header := current.reader.Header()
	f.enter(s, current)
	s.mark.Last, s.damagedUntil = max(s.mark.Last, header.TailSeqnum), header.TailRealtime
	// After a restart the same damage is met again.
	if current.lost += damage.Lost; current.lost <= s.mark.Lost {
		return
	}
	count := current.lost - s.mark.Lost
	if s.mark.Lost = current.lost; vacuumed {
		f.loseVacuumed(s, count)
		return
	}
	f.lose(source.LossUnreadable, count, fmt.Sprintf("%q is damaged at offset %d: %v", current.path, damage.Offset, damage.Cause))
}

// release closes the last file of s if it is deleted and can grow no more, which
// frees its space. The file must have been read to its end.
func (s *series) release() {
	if len(s.files) != 1 {
		return
	}
	last := s.files[0]
	if !last.gone.IsZero() && (last.reader.Header().State != journal.StateOnline || time.Since(last.gone) > deletedGrace) {
		last.close()
		s.files = nil
	}
}

// skipToEnd leaves only about the last keep entries of s to be read.
func (s *series) skipToEnd(keep uint64) {
	newest := len(s.files) - 1
	for newest > 0 && s.files[newest].reader.Header().Entries == 0 {
		newest--
	}
	if newest < 0 {
		return
	}
	for _, old := range s.files[:newest] {
		old.close()
	}
	s.files = slices.Delete(s.files, 0, newest)
	tail := s.files[0].reader.Header().TailSeqnum
	s.files[0].reader.SkipThrough(tail - min(tail, keep))
}

// forgetMarks keeps the position from growing with the history.
func (f *follower) forgetMarks() {
	vacant := func(m *mark) bool { return f.series[seriesKey{m.Series, m.Root}] == nil }
	excess := -spareMarks
	for _, m := range f.position.Marks {
		if vacant(m) {
			excess++
		}
	}
	// Only marks whose root still shows files may go: the others' files may come back.
	f.position.Marks = slices.DeleteFunc(f.position.Marks, func(m *mark) bool {
		if excess <= 0 || !vacant(m) || !f.mayForget(m) {
			return false
		}
		excess--
		return true
	})
}

func (f *follower) mayForget(m *mark) bool {
	if f.denied {
		return false
	}
	for key := range f.series {
		if key.root == m.Root {
			return true
		}
	}
	// A runtime folder is empty for good after each flush.
	return slices.ContainsFunc(f.position.Lanes, func(l *lane) bool { return l.Root == m.Root && l.Runtime })
}

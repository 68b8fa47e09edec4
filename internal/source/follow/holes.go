package follow

import (
	"fmt"
	"slices"
	"strings"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/pkg/journal"
)

// gap counts the seqnums that are missing before c. journald numbers an entry
// one above the larger of its own counter and the file's last seqnum, and its
// counter starts again when it does.
func (f *follower) gap(s *series, c *journal.Cursor) uint64 {
	var last uint64
	if s.mark != nil {
		last = s.mark.Last
	}
	if s.mark != nil && c.Seqnum == last+1 || s.mark == nil && s.kind == kindOther {
		return 0
	}
	counter, known := f.counter(s, short(c.BootID))
	switch {
	case s.kind == kindUser && !known && s.mark == nil:
		return 0
	case s.kind == kindSystem && c.Seqnum <= counter:
		// journald has started again, and has gone by the file alone.
	default:
		last = max(last, counter)
	}
	return c.Seqnum - min(c.Seqnum, last+1)
}

// counter returns the last seqnum that the journald of s is known to have given out.
func (f *follower) counter(s *series, boot uint64) (seqnum uint64, known bool) {
	if s.kind == kindOther {
		return 0, false
	}
	own, twin := f.findLane(s, boot), f.findTwin(s, boot)
	if own != nil {
		seqnum = own.Seqnum
	} else if s.mark != nil {
		// The first entry of a boot follows the last of the boot before.
		for _, l := range slices.Backward(f.position.Lanes) {
			if l.Writer == s.writer && l.Root == s.key.root {
				seqnum = l.Seqnum
				break
			}
		}
	}
	// journald goes on counting when it changes between /run and /var.
	if twin != nil && (!s.folder.runtime || s.mark == nil) {
		seqnum = max(seqnum, twin.Seqnum)
	}
	return seqnum, own != nil || twin != nil
}

// holeBefore counts the entries that were deleted unread before the one just read.
func (f *follower) holeBefore(s *series, c *journal.Cursor) uint64 {
	gap := f.gap(s, c)
	if gap == 0 || f.denied || c.Realtime <= f.position.Since && !s.orphaned {
		return 0
	}
	// What a flush has removed from /run has been read in /var.
	own, twin := f.findLane(s, short(c.BootID)), f.findTwin(s, short(c.BootID))
	if s.folder.runtime && twin != nil && (own != nil && twin.Last > own.Last && s.mark != nil || s.dissolving()) {
		return 0
	}
	// A flush numbers its copies by the file alone, and then returns to the counter.
	if c.Seqnum != s.files[0].head() && endsFlush(&f.entry) {
		return 0
	}
	// What a damaged file has lost is counted at its end.
	for _, other := range f.series {
		if other.writer == s.writer && other.mayHaveLost(c.Realtime) {
			return 0
		}
	}
	return gap
}

// endsFlush reports whether entry is journald's own note of a flush.
func endsFlush(entry *journal.Entry) bool {
	transport, _ := entry.Get(journal.FieldTransport)
	message, _ := entry.Get(journal.FieldMessage)
	return transport == "driver" && strings.HasPrefix(message, "Time spent on flushing")
}

// dissolving reports whether even the active file of s has been removed.
func (s *series) dissolving() bool {
	return !slices.ContainsFunc(s.files, func(file *file) bool { return file.active })
}

func (s *series) mayHaveLost(realtime uint64) bool {
	if len(s.files) > 0 && s.files[0].reader.Scanning() {
		header := s.files[0].reader.Header()
		return header.HeadRealtime <= realtime && realtime <= header.TailRealtime
	}
	return realtime <= s.damagedUntil
}

// settleHole reports whether to scan again before c is taken. Files are not read
// at one instant, so what is missing may just have been written to another.
func (f *follower) settleHole(s *series, c *journal.Cursor) bool {
	current := s.files[0]
	if c.Seqnum <= current.settled || f.gap(s, c) == 0 {
		return false
	}
	current.settled = max(c.Seqnum, current.reader.Header().TailSeqnum)
	return true
}

// settleEnds reports a loss without waiting for the entry after it: an empty
// file carries the last seqnum of the one before. It returns true if the folders
// must be scanned again first.
func (f *follower) settleEnds() bool {
	var ends []*series
	for _, s := range f.series {
		if len(s.files) == 1 && s.files[0].active && s.files[0].reader.Header().HeadSeqnum == 0 {
			ends = append(ends, s)
		}
	}
	// The highest goes first and accounts for the others, which share its counter.
	slices.SortFunc(ends, func(a, b *series) int { return int(int64(b.files[0].head() - a.files[0].head())) })
	for _, s := range ends {
		current := s.files[0]
		header := current.reader.Header()
		if header.TailSeqnum == 0 || s.mark != nil && s.mark.Last >= header.TailSeqnum {
			continue
		}
		if current.settled < header.TailSeqnum {
			current.settled = header.TailSeqnum
			return true
		}
		f.accountForEnd(s, header.TailSeqnum)
	}
	return false
}

func (f *follower) accountForEnd(s *series, tail uint64) {
	var last uint64
	if s.mark != nil {
		last = s.mark.Last
	}
	for _, l := range slices.Backward(f.position.Lanes) {
		if s.kind != kindOther && l.Writer == s.writer && l.Root == s.key.root {
			last, l.Seqnum = max(last, l.Seqnum), max(l.Seqnum, tail)
			break
		}
	}
	if last < tail && !f.denied && (f.position.Since == 0 || s.orphaned) {
		f.loseVacuumed(s, tail-last)
	}
	f.enter(s, s.files[0])
	s.mark.Last, f.unsaved = tail, true
}

// loseVanished reports a system journal that was removed whole while we were
// away, and has been replaced by one that counts afresh and so shows no hole.
func (f *follower) loseVanished() {
	for _, m := range f.position.Marks {
		if !m.Open || f.denied || f.series[seriesKey{m.Series, m.Root}] != nil {
			continue
		}
		for _, s := range f.series {
			if !m.Open || s.key.root != m.Root || s.kind != kindSystem {
				continue
			}
			m.Open, f.unsaved = false, true
			// On a host that flushes, /run is emptied without loss.
			if !s.folder.runtime || !slices.ContainsFunc(f.position.Lanes, func(l *lane) bool { return l.Root != m.Root }) {
				f.lose(source.LossVacuumed, 0, fmt.Sprintf(
					"the journal in %q was replaced; entries after seqnum %d, if there were any, were not read", s.folder.root.path, m.Last))
			}
		}
	}
}

func (f *follower) loseVacuumed(s *series, count uint64) {
	if count > 0 {
		f.lose(source.LossVacuumed, count, fmt.Sprintf("journal files in %q were deleted before they were read", s.folder.path))
	}
}

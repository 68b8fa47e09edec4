package follow

import (
	"cmp"
	"slices"

	"github.com/auditline/auditline/pkg/journal"
)

// lanesPerWriter covers both roots for the last four boots.
const lanesPerWriter = 8

// findLane returns the lane of s in a boot, or nil.
func (f *follower) findLane(s *series, boot uint64) *lane {
	for _, l := range slices.Backward(f.position.Lanes) {
		if l.Boot == boot && l.Writer == s.writer && l.Root == s.key.root {
			return l
		}
	}
	return nil
}

// findTwin returns the lane of the same journald and boot on the other side of a flush, or nil.
func (f *follower) findTwin(s *series, boot uint64) *lane {
	for _, l := range slices.Backward(f.position.Lanes) {
		if l.Boot == boot && l.Writer == s.writer && l.Root != s.key.root && (l.Runtime || s.folder.runtime) {
			return l
		}
	}
	return nil
}

func (f *follower) addLane(s *series, boot uint64) *lane {
	lanes, count := f.position.Lanes, 0
	for i, l := range slices.Backward(lanes) {
		// Counted apart, so a runtime lane outlasts the boots that lie before its copies.
		if l.Writer != s.writer || l.Runtime != s.folder.runtime {
			continue
		}
		if count++; count == lanesPerWriter/2 {
			lanes = slices.Delete(lanes, i, i+1)
			break
		}
	}
	added := &lane{Writer: s.writer, Boot: boot, Root: s.key.root, Runtime: s.folder.runtime}
	f.position.Lanes = append(lanes, added)
	return added
}

// advanceLane records an entry, and reports whether it has already been passed
// on the other side of a flush. Both sides hold the system journal's entries in
// the same order, so a time, and a rank among the entries with that time, names one.
func (f *follower) advanceLane(s *series, c *journal.Cursor, retried bool) (copied bool) {
	if s.kind == kindOther {
		return false
	}
	boot := short(c.BootID)
	own := f.findLane(s, boot)
	if own == nil {
		own = f.addLane(s, boot)
	}
	own.Seqnum = c.Seqnum
	// A flush copies both tries at an entry, so in /run both have a rank.
	if s.kind != kindSystem || retried && !s.folder.runtime {
		return false
	}
	switch {
	case own.Ties == 0:
		own.First, own.Last, own.Ties = c.Monotonic, c.Monotonic, 1
	case c.Monotonic > own.Last:
		own.Last, own.Ties = c.Monotonic, 1
	case c.Monotonic == own.Last:
		own.Ties++
	}
	twin := f.findTwin(s, boot)
	if twin == nil || twin.Ties == 0 || c.Monotonic < twin.First {
		return false
	}
	return c.Monotonic < twin.Last || c.Monotonic == twin.Last && own.Ties <= twin.Ties
}

// precedes reports whether a's next entry was written before b's. It asks the
// wall clock only when nothing else can tell.
func (f *follower) precedes(a *series, ac *journal.Cursor, b *series, bc *journal.Cursor) bool {
	switch {
	case ac.BootID == bc.BootID && ac.Monotonic == bc.Monotonic && a.folder.runtime != b.folder.runtime:
		// Only in /run can journald's second try at an entry be told from a new one.
		return a.folder.runtime
	case ac.BootID == bc.BootID:
		return cmp.Or(cmp.Compare(ac.Monotonic, bc.Monotonic), cmp.Compare(ac.Seqnum, bc.Seqnum), cmp.Compare(a.key.series, b.key.series)) < 0
	case ac.SeqnumID == bc.SeqnumID:
		return ac.Seqnum < bc.Seqnum
	case a.writer == b.writer && a.key.root == b.key.root:
		// A boot that has been begun is finished first.
		if aBegun, bBegun := f.findLane(a, short(ac.BootID)) != nil, f.findLane(b, short(bc.BootID)) != nil; aBegun != bBegun {
			return aBegun
		}
	}
	return ac.Realtime < bc.Realtime
}

package verify

import (
	"fmt"
	"slices"
	"time"

	"github.com/auditline/auditline/pkg/events"
)

// excuse decides about something that only one side has, and that the other
// should have when it is due. If it is not overdue, it is waited for, or else
// described in a note.
func (c *comparison) excuse(due time.Time) bool {
	if !due.After(c.scanned) {
		return false
	}
	if !due.After(c.started.Add(maxWait)) && due.After(c.due) {
		c.due = due
	}
	return true
}

// conclude accounts for the records that only one side has.
func (c *comparison) conclude() error {
	pruned := map[events.Log]uint64{}
	var lagging, expired, uncompared uint64
	for i := range c.Logs {
		log := &c.Logs[i]
		if pruned[log.Log()] = log.Pruned; c.source.whole {
			if err := c.findMissing(log, &lagging, &expired); err != nil {
				return err
			}
		}
	}
	for _, l := range c.logs {
		invented := c.overdue(l.log, l.unknown.Subtract(between(0, pruned[l.log])))
		uncompared += l.unknown.Count() - invented.Count()
		for _, ids := range invented {
			at := l.firstUnknown
			at.id = ids.First
			c.found(l, RowInvented, at, "invented: the archive does not hold "+idRange(ids))
		}
	}
	c.noteCounts(lagging, expired, uncompared)
	return nil
}

func (c *comparison) findMissing(log *LogResult, lagging, expired *uint64) error {
	l := c.copied(log.Log())
	held := l.seen.Union(l.unfinished)
	absent, err := c.unexpired(l.log, log.ids.Subtract(between(0, log.Pruned)).Subtract(held), expired)
	written := log.written
	if written.After(c.started) {
		written = c.started
	}
	for _, ids := range absent {
		at, hole := row{id: ids.First, file: &c.source.name}, ids.Last < held.Max()
		switch {
		// An export that is under way can leave a hole, but only for a moment.
		case hole && !c.excuse(written.Add(min(c.MaxLag, 2*settleTime))):
			c.found(l, Missing, at, "deleted: "+idRange(ids)+" of the archive, though later ones are there")
		case hole || c.excuse(written.Add(c.MaxLag)):
			*lagging += ids.Last - ids.First + 1
		default:
			c.found(l, Missing, at, fmt.Sprintf("deleted: %s of the archive, unless the exporter is more than %v behind (see --max-lag)", idRange(ids), c.MaxLag))
		}
	}
	return err
}

// overdue returns those of a copy's ids that the archive lacks and should have.
// The exporter may be ahead of a chainer that is at work.
func (c *comparison) overdue(log events.Log, ids events.RangeSet) events.RangeSet {
	if c.Partial {
		return nil
	}
	if !slices.ContainsFunc(c.Volumes, func(v VolumeResult) bool { return !v.Closed }) {
		return ids
	}
	if c.first != nil {
		ids = ids.Intersect(c.first.copied(log).unknown)
	}
	if len(ids) > 0 && c.excuse(c.started.Add(min(c.MaxLag, maxWait))) {
		return nil
	}
	return ids
}

func (c *comparison) noteCounts(lagging, expired, uncompared uint64) {
	if lagging > 0 {
		c.result.note(fmt.Sprintf("%s: %s not there yet, within the lag that is allowed", c.source.name, count(lagging, "recent record")))
	}
	if expired > 0 {
		c.result.note(fmt.Sprintf("%s: %s gone, as the table's TTL allows", c.source.name, count(expired, "record")))
	}
	if uncompared > 0 {
		c.result.note(fmt.Sprintf("%s: %s not checked, being pruned from the archive, not yet in it, or on a volume that was not given", c.source.name, count(uncompared, "row")))
	}
	if !c.source.whole {
		c.result.note("single RECORDSTREAM files were given, so a deleted record would not show; give their folder for that")
	}
}

// unexpired returns those of ids whose events the copy may not have dropped yet, and counts the others.
func (c *comparison) unexpired(log events.Log, ids events.RangeSet, expired *uint64) (events.RangeSet, error) {
	if c.source.expires <= 0 || len(ids) == 0 {
		return ids, nil
	}
	var old events.RangeSet
	var event events.Event
	for rest := ids; len(rest) > 0; {
		next := rest[0].Last + 1
		for block, err := range c.archive.Runs(log, rest[0].First) {
			if err != nil {
				return nil, err
			}
			for i := range block.Span.Records {
				if record := &block.Span.Records[i]; ids.Contains(record.ID) {
					if _, err := event.Decode(record.Body); err == nil && event.Time <= c.source.expires {
						old.Add(record.ID)
					}
				}
			}
			if block.Run.After.Next >= next {
				next = block.Run.After.Next
				break
			}
		}
		rest = rest.Subtract(between(0, next))
	}
	*expired += old.Count()
	return ids.Subtract(old), nil
}

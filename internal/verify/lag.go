package verify

import (
	"fmt"
	"slices"
	"time"

	"github.com/auditline/auditline/pkg/events"
)

// excuse decides about something that has been on one side only since the given
// time. If it is not overdue, it is either waited for or described in a note.
func (c *comparison) excuse(since, started, scanned time.Time) bool {
	due := since.Add(c.MaxLag)
	if !due.After(scanned) {
		return false
	}
	if !due.After(started.Add(maxWait)) && due.After(c.due) {
		c.due = due
	}
	return true
}

// conclude accounts for the records that only one side has.
func (c *comparison) conclude(started, scanned time.Time) error {
	archived := map[events.Log]*LogResult{}
	var lagging, expired, uncompared uint64
	for i := range c.Logs {
		log := &c.Logs[i]
		if archived[log.Log()] = log; !c.source.whole {
			continue
		}
		l := c.copied(log.Log())
		held := l.seen.Union(l.unfinished)
		absent, err := c.unexpired(l.log, log.ids.Subtract(between(0, log.Pruned)).Subtract(held), &expired)
		if err != nil {
			return err
		}
		written := log.written
		if written.After(started) {
			written = started
		}
		for _, ids := range absent {
			at := row{id: ids.First, file: &c.source.name}
			if len(held) > 0 && ids.Last < held.Max() {
				c.found(l, Missing, at, "deleted: "+idRange(ids)+" of the archive, though later ones are there")
			} else if c.excuse(written, started, scanned) {
				lagging += ids.Last - ids.First + 1
			} else {
				c.found(l, Missing, at, fmt.Sprintf("deleted: %s of the archive, unless the exporter is more than %v behind (see --max-lag)", idRange(ids), c.MaxLag))
			}
		}
	}
	running := slices.ContainsFunc(c.Volumes, func(v VolumeResult) bool { return !v.Closed })
	for _, l := range c.logs {
		unknown := l.unknown
		if log := archived[l.log]; log != nil {
			unknown = unknown.Subtract(between(0, log.Pruned))
		}
		// The exporter may be ahead of a chainer that is at work.
		if len(unknown) > 0 && (c.Partial || running && c.excuse(started, started, scanned)) {
			unknown = nil
		}
		uncompared += l.unknown.Count() - unknown.Count()
		for _, ids := range unknown {
			at := l.firstUnknown
			at.id = ids.First
			c.found(l, RowInvented, at, "invented: the archive does not hold "+idRange(ids))
		}
	}
	c.noteCounts(lagging, expired, uncompared)
	return nil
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

package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/progress"
	"github.com/auditline/auditline/pkg/events"
)

// logCheck checks one log over all volumes.
//
// Each stretch of a segment declares the head that it starts from, so stretches
// are checked side by side. They note the heads that they reach at every size of
// which anything makes a claim, and all accounts of one size must then agree.
type logCheck struct {
	*run
	*logPlan
	report  *logReport
	bar     *progress.Bar
	partial bool
	// single, if set, is the one segment to check.
	single *archive.Segment

	log      events.Log
	kind     chain.Kind
	segments []*segmentCheck
	claims   []claim
	// heads has the states that prune statements and segments give.
	heads []observation
	// floor is the id below which records were pruned.
	floor uint64
}

func (c *logCheck) found(finding Finding) { c.report.findings = append(c.report.findings, finding) }

func (c *logCheck) note(text string) {
	c.report.notes = append(c.report.notes, fmt.Sprintf("log %v: %s", c.log, text))
}

func (c *logCheck) check(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	c.log, _ = c.name()
	for _, v := range c.volumes {
		if err := c.list(v); err != nil {
			return err
		}
	}
	if err := c.walk(ctx); err != nil {
		return err
	}
	for _, segment := range c.segments {
		segment.conclude()
	}
	c.compareHeads()
	c.checkComplete()
	c.checkClaims()
	c.checkAnchors()
	c.report.Deployment, c.report.Host, c.report.LogID, c.report.Pruned = c.deployment, c.log.Host, c.log.ID, c.floor
	for i := range c.report.findings {
		c.report.findings[i] = c.report.findings[i].of(c.log)
	}
	return nil
}

// list reads the outline of everything that one volume holds of the log.
func (c *logCheck) list(v *volume) error {
	var listing archive.Listing
	var err error
	if c.single != nil {
		listing.Segments = []archive.Segment{*c.single}
	} else if listing, err = archive.ListLog(filepath.Join(v.Dir, c.path)); err != nil {
		return err
	}
	c.report.findings, c.report.notes = sortStrays(listing.Strays, c.report.findings, c.report.notes)
	for _, path := range listing.Pruned {
		if err := c.readPruned(path); err != nil {
			return err
		}
	}
	for _, segment := range listing.Segments {
		if limit, limited := c.Below[c.path]; limited && segment.First >= limit {
			break
		}
		check := &segmentCheck{Segment: segment, parent: c, volume: v, entry: v.entries[c.path]}
		if err := check.outline(); err != nil {
			return err
		}
		c.segments = append(c.segments, check)
	}
	if entry := v.entries[c.path]; entry != nil {
		c.claims = append(c.claims, claim{size: entry.Size(), root: entry.Root, file: v.InventoryPath(), what: "the inventory"})
	}
	return nil
}

func (c *logCheck) readPruned(path string) error {
	signed, pruned, err := archive.ReadPruned(path)
	var damage *archive.Damage
	if errors.As(err, &damage) {
		c.found(damageFinding(Changed, damage))
		return nil
	} else if err != nil {
		return err
	}
	want := checkpoint.Checkpoint{Deployment: c.deployment, Log: pruned.Log, Size: pruned.Head.Next, Root: pruned.Head.Frontier.Root()}
	if err := cmp.Or(c.trusts(signed), c.trusts(pruned.Checkpoint)); err != nil {
		c.found(Finding{Problem: Untrusted, File: path, Message: "the prune statement is " + err.Error()})
	} else if archive.LogPath(pruned.Log) != c.path || pruned.Path(filepath.Dir(path)) != path || checkpoint.Text(pruned.Checkpoint) != want.Text() {
		c.found(Finding{Problem: Misplaced, File: path, Message: "renamed or moved: the prune statement is of another log, size or deployment"})
	} else {
		c.log, c.kind, c.floor = pruned.Log, pruned.Head.Kind, max(c.floor, pruned.Head.Next)
		c.heads = append(c.heads, observe(&pruned.Head, path, 0))
		c.claims = append(c.claims, claim{size: want.Size, root: want.Root, file: path, what: "the prune statement", signed: pruned.Checkpoint})
		c.note(fmt.Sprintf("the records before %d were pruned at %s, as older than %s",
			want.Size, pruned.Time.Format(time.RFC3339), pruned.Before.Format(time.RFC3339)))
	}
	return nil
}

// walk reads every byte of every segment.
func (c *logCheck) walk(ctx context.Context) error {
	var sizes []uint64
	for _, claim := range c.claims {
		sizes = append(sizes, claim.size)
	}
	for _, anchor := range c.anchors {
		sizes = append(sizes, anchor.Size)
	}
	for _, segment := range c.segments {
		sizes = append(sizes, segment.First, segment.committed, segment.index.End.Next)
	}
	slices.Sort(sizes)
	sizes = slices.Compact(sizes)
	group, ctx := errgroup.WithContext(ctx)
	for _, segment := range c.segments {
		for _, piece := range segment.pieces {
			select {
			case c.slots <- struct{}{}:
			case <-ctx.Done():
				return cmp.Or(group.Wait(), ctx.Err())
			}
			group.Go(func() error {
				defer func() { <-c.slots }()
				defer c.bar.Add(piece.size())
				return piece.walk(segment.Segment, sizes)
			})
		}
	}
	return group.Wait()
}

// checkComplete requires every record that was ever committed, back to the last prune.
func (c *logCheck) checkComplete() {
	var sound, accounted events.RangeSet
	inVolume := map[*volume]events.RangeSet{}
	for _, s := range c.segments {
		sound = sound.Union(between(s.First, s.sound))
		// What a damaged segment should hold is reported already.
		inVolume[s.volume] = inVolume[s.volume].Union(between(s.First, s.accounted))
	}
	wanted := between(c.floor, cmp.Or(c.Below[c.path], events.MaxSeq))
	for _, v := range c.volumes {
		accounted = accounted.Union(inVolume[v])
		entry := v.entries[c.path]
		if entry == nil || c.single != nil {
			continue
		}
		for _, ids := range entry.Held.Intersect(wanted).Subtract(inVolume[v]) {
			message := "missing: the inventory lists " + idRange(ids) + ", which no segment holds"
			if len(inVolume[v]) == 0 {
				message = "the log is missing: the inventory lists " + idRange(ids)
			}
			c.found(Finding{Problem: Missing, Record: ids.First, File: archive.SegmentAt(filepath.Join(v.Dir, c.path), ids.First).Trail(), Message: message})
		}
		accounted = accounted.Union(entry.Held)
	}
	var committed uint64
	for _, claim := range c.claims {
		committed = max(committed, claim.size)
	}
	for _, ids := range between(0, committed).Intersect(wanted).Subtract(accounted) {
		if c.single != nil {
			break
		} else if c.partial {
			c.note("not checked, since no volume that was given holds them: " + idRange(ids))
			continue
		}
		c.found(Finding{Problem: Missing, Record: ids.First, File: archive.SegmentAt(filepath.Join(c.volumes[0].Dir, c.path), ids.First).Trail(),
			Message: "missing: no segment holds " + idRange(ids) + ", though later records follow; a segment was deleted, or a volume was not given"})
	}
	c.report.ids, c.report.Records = sound, sound.Count()
	if c.report.Size = c.floor; len(sound) > 0 {
		c.report.Size = max(c.floor, sound.Max()+1)
	}
}

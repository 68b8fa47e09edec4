package prune

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/pkg/events"
)

// Cut is what goes of one log.
type Cut struct {
	archive.Pruned
	Files []archive.Segment
	// Records counts the ids that go, and Bytes the size of the files.
	Records uint64
	Bytes   int64
}

// candidate is a segment with its extent. One that may still grow has no end.
type candidate struct {
	archive.Segment
	end    uint64
	signed []byte
}

const noEnd = ^uint64(0)

// plan finds the cuts, and whether the archive is signed.
func plan(ctx context.Context, reader *archive.Reader, before time.Time) (cuts []Cut, signed bool, err error) {
	volumes := reader.Volumes()
	entries := make([]map[events.Log]*archive.Entry, len(volumes))
	logs := map[events.Log]bool{}
	for i, volume := range volumes {
		stored, inventory, err := volume.ReadInventory()
		if err != nil {
			return nil, false, fmt.Errorf("%w: %w", ErrNotIntact, err)
		}
		signed, entries[i] = signed || checkpoint.IsSigned(stored), map[events.Log]*archive.Entry{}
		for j := range inventory.Entries {
			if entry := &inventory.Entries[j]; volume.Covers(archive.LogPath(entry.Log)) {
				entries[i][entry.Log], logs[entry.Log] = entry, true
			}
		}
	}
	if !slices.ContainsFunc(volumes, archive.Volume.HoldsAnything) {
		return nil, false, fmt.Errorf("no archive in %s: give an archive's folder, or the folder of `auditline up`", volumes[0].Dir)
	}
	for _, log := range slices.SortedFunc(maps.Keys(logs), events.Log.Compare) {
		if err := ctx.Err(); err != nil {
			return nil, false, err
		}
		p := planner{reader: reader, log: log, before: before}
		for i := 0; i < len(volumes) && err == nil; i++ {
			err = p.list(filepath.Join(volumes[i].Dir, archive.LogPath(log)), entries[i][log])
		}
		var cut Cut
		if err == nil {
			cut, err = p.cut()
		}
		if err != nil {
			return nil, false, fmt.Errorf("%w: log %v: %w", ErrNotIntact, log, err)
		}
		if len(cut.Files) > 0 {
			cuts = append(cuts, cut)
		}
	}
	return cuts, signed, nil
}

// planner finds the cut of one log.
type planner struct {
	reader     *archive.Reader
	log        events.Log
	before     time.Time
	candidates []candidate
	// earlier is the latest statement so far.
	earlier archive.Pruned
}

func (p *planner) list(dir string, entry *archive.Entry) error {
	listing, err := archive.ListLog(dir)
	if err != nil {
		return err
	}
	for _, path := range listing.Pruned {
		_, pruned, err := archive.ReadPruned(path)
		if err != nil {
			return err
		}
		if pruned.Head.Next > p.earlier.Head.Next {
			p.earlier = pruned
		}
	}
	for _, segment := range listing.Segments {
		signed, parsed, err := segment.ReadCheckpoint()
		if err != nil {
			return err
		}
		c := candidate{segment, parsed.Size, signed}
		if signed == nil || entry == nil || !entry.Held.Contains(segment.First) || entry.Last == segment.First && !entry.Sealed {
			c.end = noEnd
		}
		p.candidates = append(p.candidates, c)
	}
	return nil
}

// cut picks the highest end of a segment that no other segment reaches across, and before which all is old.
func (p *planner) cut() (Cut, error) {
	cut := Cut{Pruned: p.earlier}
	floor := p.earlier.Head.Next
	ordered := slices.SortedFunc(slices.Values(p.candidates), func(a, b candidate) int { return cmp.Compare(a.First, b.First) })
	var reach candidate
	for i, c := range ordered {
		if c.end > reach.end {
			reach = c
		}
		if reach.end == noEnd {
			break
		}
		if reach.end <= floor || i+1 < len(ordered) && ordered[i+1].First < reach.end {
			continue
		}
		head, err := p.reader.HeadAt(p.log, reach.end)
		if err != nil {
			return Cut{}, err
		}
		// Timestamps rise, so the last record is the newest.
		if !time.Unix(int64(head.Timestamp/1e9), int64(head.Timestamp%1e9)).Before(p.before) {
			break
		}
		cut.Pruned = archive.Pruned{
			Deployment: p.reader.Deployment(), Log: p.log, Time: time.Now().Truncate(time.Second), Before: p.before,
			Head: head, Checkpoint: reach.signed,
		}
	}
	cut.Records = cut.Head.Next - floor
	for _, c := range p.candidates {
		if c.end > cut.Head.Next {
			continue
		}
		if cut.Files = append(cut.Files, c.Segment); c.end > floor {
			cut.Segments = append(cut.Segments, events.Range{First: c.First, Last: c.end - 1})
		}
		for _, path := range []string{c.Trail(), c.Bodies(), c.Checkpoint()} {
			if info, err := os.Stat(path); err == nil {
				cut.Bytes += info.Size()
			}
		}
	}
	return cut, nil
}

package importer

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"unsafe"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

// series is one host's entries from one file that gives them no numbers.
type series struct {
	waiting []events.Event
	size    int
	first   *track
}

// track follows a log that is named after its first entry. An entry is a repeat
// only if chaining it here gives the hash that the log already has at this place.
// One that differs goes to a branch, and the next is tried at the same place, so
// a line that was mended since the last import is all that is added.
type track struct {
	stored storedLog
	// at is how far the input has matched or extended the log.
	at chain.Link
	// stride is how many entries are compared at once. It grows while they match.
	stride int
	branch *track
}

func (im *importer) addInOrder(ctx context.Context, event events.Event) (err error) {
	// The widest numbers, so that an event which fits now fits in any place.
	event.LogID, event.Seq = events.MaxLogID, events.MaxSeq
	if im.scratch, err = event.Append(im.scratch[:0]); err != nil {
		return badEntry{err}
	}
	s := im.series[event.Host]
	if s == nil {
		s = new(series)
		im.series[event.Host] = s
	}
	event.Fields = slices.Clone(event.Fields)
	s.waiting, s.size = append(s.waiting, event), s.size+len(im.scratch)
	if im.pending += len(im.scratch); s.size < bus.BatchTarget {
		return nil
	}
	return im.sendSeries(ctx, s)
}

func (im *importer) sendSeries(ctx context.Context, s *series) (err error) {
	list := s.waiting
	im.pending -= s.size
	s.waiting, s.size = nil, 0
	var parent uint64
	for next := &s.first; len(list) > 0; next = &(*next).branch {
		if *next == nil {
			if *next, err = im.openTrack(ctx, parent, list[0]); err != nil {
				return err
			}
		}
		if list, err = im.follow(ctx, *next, list); err != nil {
			return err
		}
		parent = (*next).stored.log.ID
	}
	return nil
}

func (im *importer) openTrack(ctx context.Context, parent uint64, first events.Event) (*track, error) {
	identity, err := first.Append(binary.BigEndian.AppendUint64([]byte("series "), parent))
	if err != nil {
		return nil, err
	}
	t := &track{stored: storedLog{bus: im.bus, log: events.Log{Host: first.Host, ID: logID(identity)}}, stride: events.MaxBatchEvents}
	return t, t.stored.refresh(ctx)
}

// follow matches or appends the entries, and returns those that belong on a branch.
func (im *importer) follow(ctx context.Context, t *track, list []events.Event) (others []events.Event, err error) {
	for len(list) > 0 {
		var done int
		if left := t.stored.head.Next - t.at.Next; left == 0 {
			done, err = im.extend(ctx, t, list)
		} else {
			n := int(min(uint64(min(len(list), t.stride)), left))
			var same bool
			if same, err = im.match(ctx, t, list[:n]); same {
				done, t.stride = n, min(2*t.stride, events.MaxBatchEvents)
			} else if t.stride = max(n/2, 1); n == 1 {
				done, others = 1, append(others, list[0])
			}
		}
		if err != nil {
			return nil, err
		}
		list = list[done:]
	}
	return others, nil
}

// chained returns the entries as they would stand next in the log, and the link after them.
func (t *track) chained(encoded []byte, list []events.Event) (_ []byte, link chain.Link, err error) {
	link = t.at
	for _, event := range list {
		event.LogID, event.Seq = t.stored.log.ID, link.Next+1
		start := len(encoded)
		if encoded, err = event.Append(encoded); err != nil {
			return nil, link, err
		}
		// The body is only hashed, so it need not be copied.
		link.Add(&event, unsafe.String(&encoded[start], len(encoded)-start))
	}
	return encoded, link, nil
}

// match moves past the entries if they are the log's next.
func (im *importer) match(ctx context.Context, t *track, list []events.Event) (same bool, err error) {
	var ours chain.Link
	if im.scratch, ours, err = t.chained(im.scratch[:0], list); err != nil {
		return false, err
	}
	theirs, err := t.stored.linkAt(ctx, ours.Next)
	if err != nil || theirs.Hash != ours.Hash {
		return false, err
	}
	t.at, im.Present = ours, im.Present+uint64(len(list))
	return true, nil
}

// extend appends entries to the log, and returns how many. It appends none if
// another import came first, whose entries are then compared like any others.
func (im *importer) extend(ctx context.Context, t *track, list []events.Event) (n int, err error) {
	if t.at.Next == 0 {
		// An empty log cannot be a condition, but every import agrees on its first entry.
		list = list[:1]
	}
	var after chain.Link
	if im.scratch, after, err = t.chained(im.scratch[:0], list); err != nil {
		return 0, err
	}
	log := t.stored.log
	receipt, err := im.bus.Submit(ctx, bus.Submission{Kind: chain.Imported, Batch: events.Pack(log, len(list), im.scratch), Before: t.at})
	switch {
	case err != nil:
		return 0, err
	case receipt.Added.Count() == uint64(len(list)):
		// A crash here leaves the log ending in these entries, which the next import matches.
		t.at, t.stored.head, im.Added = after, after, im.Added+uint64(len(list))
		return len(list), nil
	case receipt.Refused != "" && receipt.Refused != bus.RefusedDiverged:
		return 0, refused(log, receipt)
	}
	if err = t.stored.refresh(ctx); err == nil && t.stored.head.Next <= t.at.Next {
		err = fmt.Errorf("log %v changed during the import; run it again", log)
	}
	return 0, err
}

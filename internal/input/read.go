package input

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/recordfiles"
	"github.com/auditline/auditline/internal/textin"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/fez"
	"github.com/auditline/auditline/pkg/flowrecord"
)

// Visitor takes what a source yields.
type Visitor struct {
	// Item is called for each entry, which is reused after it returns. Its error ends the reading.
	Item func(*Item) error
	// Problem takes what was damaged or left out, and where.
	Problem func(error)
}

// reading is one pass over a source.
type reading struct {
	*Source
	Visitor
	item Item
	// stopped is the visitor's error.
	stopped error
}

// Read visits the source's entries. It returns only the visitor's error or the context's.
func (s *Source) Read(ctx context.Context, visitor Visitor) error {
	r := &reading{Source: s, Visitor: visitor, item: Item{source: s}}
	var err error
	switch {
	case s.Format == JournalFile:
		r.journalFiles(ctx)
	case s.HasBodies():
		err = r.segment(ctx)
	default:
		err = r.stream(ctx, 0)
	}
	if r.stopped != nil || ctx.Err() != nil {
		return errors.Join(r.stopped, ctx.Err())
	}
	if err != nil {
		r.Problem(fmt.Errorf("%s: %w", s.Name, err))
	}
	return nil
}

// HasBodies reports whether the source is a segment of an archive, with its events beside it.
func (s *Source) HasBodies() bool {
	f := s.files[0]
	return s.Format == AuditTrail && f.size >= 0 && !f.compressed && archive.HasBodies(f.path)
}

// atEnd tells a clean end from a fault, which may wrap io.EOF.
func atEnd(err error) bool { return err == io.EOF } //nolint:errorlint // See above.

// emit hands the item over, and reports whether to go on.
func (r *reading) emit() bool {
	r.stopped = r.Item(&r.item)
	return r.stopped == nil
}

func (r *reading) stream(ctx context.Context, fromID uint64) error {
	content, err := r.files[0].content(ctx)
	if err != nil {
		return err
	}
	defer content.Close()
	switch r.Format {
	case JournalExport, JournalJSON:
		return r.journalStream(content)
	case FezJSON:
		return r.fezLines(content)
	case RecordStream:
		return r.records(content)
	case AuditTrail:
		return errors.Join(r.trail(content, fromID), r.files[0].cut)
	}
	return nil
}

func (r *reading) fezLines(content *opened) error {
	lines := textin.NewLines(content.Stream, fez.MaxLineSize)
	for {
		line, err := lines.Next()
		if atEnd(err) {
			return nil
		} else if err != nil && !errors.Is(err, textin.ErrLongLine) {
			return fmt.Errorf("line %d: %w", lines.Number(), err)
		}
		r.item.reset("line", uint64(lines.Number()))
		if err == nil {
			r.item.fez, err = fez.ParseJSON(line)
		}
		if err != nil && !lines.Ended() {
			err = fmt.Errorf("the file ends within this line, so it may be truncated: %w", err)
		}
		if err != nil {
			r.Problem(r.item.Fault(err))
		} else if !r.emit() {
			return nil
		}
	}
}

func (r *reading) records(content io.Reader) error {
	reader := flowrecord.NewReader(content)
	reader.ReuseRecord = true
	for {
		record, err := reader.Next()
		beingWritten := errors.Is(err, flowrecord.ErrTruncated) && strings.HasSuffix(r.Name, recordfiles.PartialSuffix)
		if atEnd(err) || beingWritten {
			return nil
		} else if err != nil {
			return err
		}
		it := &r.item
		it.reset("offset", uint64(reader.Offset()))
		if it.Flow = record; recordfiles.IsEvent(record) {
			event, claimed, err := recordfiles.Parse(record)
			if it.Suspect = err != nil; it.Suspect {
				r.Problem(it.Fault(err))
			}
			if !errors.Is(err, recordfiles.ErrNotEvent) {
				it.event = event
				it.setOwn(claimed)
			}
		}
		if !r.emit() {
			return nil
		}
	}
}

func (r *reading) trail(content io.Reader, fromID uint64) error {
	bodiesFailed := r.HasBodies()
	reader, err := codec.NewReader(content)
	for err == nil {
		var record codec.Record
		if record, err = reader.Next(); err != nil || record.ID < fromID {
			continue
		}
		it := &r.item
		it.reset("offset", uint64(reader.Offset()))
		it.record = chain.Record{ID: record.ID, Timestamp: record.Timestamp, PrevHash: record.PrevHash, Hash: record.Hash}
		it.trail, it.Trail, it.Record, it.Suspect = record, &it.trail, &it.record, bodiesFailed
		if !r.emit() {
			return nil
		}
	}
	if atEnd(err) {
		return nil
	}
	return err
}

// segment reads events from their bodies. From a fault on, it gives the bare records.
func (r *reading) segment(ctx context.Context) error {
	var next uint64
	for span, err := range archive.ReadSegment(r.files[0].path) {
		if err != nil {
			r.Problem(fmt.Errorf("%s: %w", r.Name, err))
			return r.stream(ctx, next)
		}
		shown := r.set.shown[span.Log]
		if shown == nil || !r.inFolder {
			shown = new(events.RangeSet)
			r.set.shown[span.Log] = shown
		}
		for _, record := range span.Records {
			if next = record.ID + 1; shown.Contains(record.ID) {
				continue
			}
			shown.Add(record.ID)
			r.item.reset("record", record.ID)
			if _, err := r.item.event.Decode(record.Body); err != nil {
				return err
			}
			if r.item.setOwn(record); !r.emit() {
				return nil
			}
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	r.set.Progress.Add(r.files[0].size)
	return nil
}

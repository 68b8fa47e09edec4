package verify

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/progress"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// DefaultMaxLag is ample for a healthy exporter, which is behind by about a second.
	DefaultMaxLag = 10 * time.Second
	// maxWait is the longest that a check waits for a copy to catch up. A longer lag that is allowed is a note.
	maxWait = DefaultMaxLag
	// Rows come in any order, and are compared in sorted batches of this many, which take 48 MiB.
	rowBatch = 1 << 19
	// Across more ids than this without a row, seeking is cheaper than reading on.
	seekDistance = 4096
)

// A source is a copy of the archive's records: the table, or RECORDSTREAM files.
type source struct {
	name string
	// scan gives every row to the comparison.
	scan func(context.Context, *comparison) error
	// expires is the time before which a record's event may have been dropped, or 0.
	expires int64
	// whole means that the copy should hold every record.
	whole bool
}

// row is what a copy says of one record.
type row struct {
	id uint64
	// digest is over the event, and place over the timestamp and both hashes.
	digest, place codec.Hash
	file          *string
	offset        int64
	// unfinished rows are in a file that is still being written, and may be rolled back.
	unfinished bool
}

func placeOf(record *chain.Record) codec.Hash {
	data := binary.BigEndian.AppendUint64(make([]byte, 0, 72), record.Timestamp)
	return sha256.Sum256(append(append(data, record.PrevHash[:]...), record.Hash[:]...))
}

// copiedLog is what a copy holds of one log.
type copiedLog struct {
	log              events.Log
	pending          []row
	seen, unfinished events.RangeSet
	// unknown has the ids that the archive lacks, and firstUnknown where one of them is.
	unknown      events.RangeSet
	firstUnknown row
	findings     int
	// outside means that another part of the archive was given.
	outside bool
}

// comparison is one pass over a source.
type comparison struct {
	*run
	source  source
	archive *archive.Reader
	logs    map[events.Log]*copiedLog
	pending int
	rows    uint64
	bar     *progress.Bar

	// started is when the first pass began, and scanned when this one did.
	started, scanned time.Time
	// first is the first pass, and nil during it.
	first *comparison

	result Result
	// due is when the last of what is behind, in the copy or the archive, should have arrived.
	due time.Time
}

func (r *run) checkCopies(ctx context.Context, folders []string) error {
	reader, err := archive.Open(folders...)
	if err != nil {
		return err
	}
	var sources []source
	if r.Table != nil {
		table, err := tableSource(ctx, r.Table)
		if err != nil {
			return err
		}
		sources = append(sources, table)
	}
	if len(r.RecordFiles) > 0 {
		sources = append(sources, filesSource(r.RecordFiles))
	}
	for _, source := range sources {
		if err := r.checkCopy(ctx, reader, source); err != nil {
			return fmt.Errorf("compare %s: %w", source.name, err)
		}
	}
	return nil
}

// checkCopy compares again while only the lag of one side stands in the way.
func (r *run) checkCopy(ctx context.Context, reader *archive.Reader, source source) error {
	started := time.Now()
	var first *comparison
	for pause := settleTime / 2; ; pause *= 2 {
		c := &comparison{run: r, source: source, archive: reader, logs: map[events.Log]*copiedLog{}, bar: progress.New("comparing "+source.name, -1)}
		c.started, c.scanned, c.first = started, time.Now(), first
		err := source.scan(ctx, c)
		if err == nil {
			err = c.flush()
		}
		if err == nil {
			err = c.conclude()
		}
		if c.bar.Clear(); err != nil {
			return err
		}
		if c.due.IsZero() {
			sortFindings(c.result.Findings)
			r.add(c.result.Findings...)
			r.MoreFindings += c.result.MoreFindings
			r.note(c.result.Notes...)
			r.Checked = append(r.Checked, fmt.Sprintf("%s in %s against the archive", count(c.rows, "row"), source.name))
			return nil
		}
		first = cmp.Or(first, c)
		if retry.Sleep(ctx, min(pause, time.Until(c.due))); ctx.Err() != nil {
			return ctx.Err()
		}
	}
}

func (c *comparison) copied(log events.Log) *copiedLog {
	l := c.logs[log]
	if l == nil {
		// The host may point into a buffer that is reused.
		l = &copiedLog{log: events.Log{Host: strings.Clone(log.Host), ID: log.ID}}
		l.outside = !slices.ContainsFunc(c.archive.Volumes(), func(v archive.Volume) bool { return v.Covers(archive.LogPath(log)) })
		c.logs[l.log] = l
	}
	return l
}

func (c *comparison) found(l *copiedLog, problem Problem, at row, message string) {
	if l.findings++; l.findings > maxFindingsPerLog {
		c.result.MoreFindings++
		return
	}
	c.result.add(Finding{Problem: problem, Record: at.id, File: *at.file, Offset: at.offset, Message: message}.of(l.log))
}

// take notes one row. A complaint says what the row's own columns already prove wrong.
func (c *comparison) take(log events.Log, at row, complaint string) error {
	l := c.copied(log)
	if l.outside {
		return nil
	}
	if c.rows++; at.id >= events.MaxSeq {
		c.found(l, RowInvented, at, "invented: no record can have this id")
		return nil
	}
	if complaint != "" {
		c.found(l, Changed, at, "changed: "+complaint)
		l.seen.Add(at.id)
		return nil
	}
	l.pending = append(l.pending, at)
	if c.pending++; c.pending >= rowBatch {
		return c.flush()
	}
	return nil
}

func (c *comparison) flush() error {
	for _, log := range slices.SortedFunc(maps.Keys(c.logs), events.Log.Compare) {
		l := c.logs[log]
		rows := l.pending
		slices.SortStableFunc(rows, func(a, b row) int { return cmp.Compare(a.id, b.id) })
		for l.pending = nil; len(rows) > 0; {
			var err error
			if rows, err = c.compare(l, rows); err != nil {
				return err
			}
		}
	}
	c.pending = 0
	return nil
}

// compare reads the archive from the first row on, and returns the rows that need another seek.
func (c *comparison) compare(l *copiedLog, rows []row) ([]row, error) {
	before := len(rows)
	for block, err := range c.archive.Runs(l.log, rows[0].id) {
		if errors.Is(err, archive.ErrNotHeld) {
			break
		} else if err != nil {
			return nil, err
		}
		for first := block.Run.Before.Next; len(rows) > 0 && rows[0].id < block.Run.After.Next; rows = rows[1:] {
			if rows[0].id < first {
				c.match(l, rows[0], nil)
			} else {
				c.match(l, rows[0], &block.Span.Records[rows[0].id-first])
			}
		}
		if len(rows) == 0 || rows[0].id > block.Run.After.Next+seekDistance {
			break
		}
	}
	if len(rows) < before {
		return rows, nil
	}
	// The archive ends or has a hole here, up to the next id that it holds.
	ids, _, err := c.archive.Present(l.log)
	for first := true; err == nil && len(rows) > 0 && (first || !ids.Contains(rows[0].id)); first = false {
		c.match(l, rows[0], nil)
		rows = rows[1:]
	}
	return rows, err
}

func (c *comparison) match(l *copiedLog, at row, record *chain.Record) {
	same := record != nil && at.digest == record.Digest && at.place == placeOf(record)
	switch {
	case at.unfinished:
		if same {
			l.unfinished.Add(at.id)
		}
		return
	case record == nil:
		if len(l.unknown) == 0 {
			l.firstUnknown = at
		}
		l.unknown.Add(at.id)
		return
	case at.digest != record.Digest:
		c.found(l, Changed, at, "changed or invented: its columns do not give the event that the archive holds")
	case !same:
		c.found(l, Changed, at, "changed: its timestamp, hash or prev_hash is not the archive's")
	case l.seen.Contains(at.id):
		c.found(l, RowDoubled, at, "doubled: the record is there more than once")
	}
	l.seen.Add(at.id)
}

package restore

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/recordfiles"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/warehouse"
)

// stepSize bounds the events of one insert or commit.
const stepSize = 32 << 20

func sizeOf(span chain.Span) (size int) {
	for i := range span.Records {
		size += len(span.Records[i].Body) + 200
	}
	return size
}

// ClickHouse inserts the rows that audit.events lacks, and returns how many.
func (s *Source) ClickHouse(ctx context.Context, db *warehouse.DB) (rows int, err error) {
	if err := db.Migrate(ctx); err != nil {
		return 0, err
	}
	writer := db.NewWriter()
	var step []chain.Span
	size := 0
	insert := func() error {
		issued, err := db.Now(ctx)
		if err != nil || len(step) == 0 {
			return err
		}
		// An earlier restore may have used this token. A writer that has to ask the table notices that.
		writer.Forget()
		added, err := writer.Insert(ctx, warehouse.Ticket{Token: token(step), Issued: issued}, step)
		rows, step, size = rows+added, nil, 0
		return err
	}
	err = s.spans(ctx, "ClickHouse", func(span chain.Span) error {
		if step, size = append(step, span), size+sizeOf(span); size < stepSize {
			return nil
		}
		return insert()
	})
	if err == nil {
		err = insert()
	}
	return rows, err
}

// token follows from the records, so an insert that an interrupted run left
// under way and the next run's do not both count.
func token(spans []chain.Span) string {
	hash := sha256.New()
	for _, span := range spans {
		hash.Write(span.Records[0].Hash[:])
		hash.Write(span.Records[len(span.Records)-1].Hash[:])
	}
	return fmt.Sprintf("restore-%x", hash.Sum(nil)[:16])
}

// Records writes the records that the folder options.Dir lacks, and returns how many.
func (s *Source) Records(ctx context.Context, options recordfiles.Options) (written int, err error) {
	root := options.Dir
	var writer *recordfiles.Writer
	for _, options.Dir = range durable.Slots(root) {
		lock, err := durable.Lock(options.Dir)
		if err != nil {
			return 0, fmt.Errorf("%w: stop the exporters that write there, or restore into a new folder", err)
		}
		defer lock.Close()
		slot, err := recordfiles.Open(options)
		if err != nil {
			return 0, err
		}
		// Whatever was prepared is kept: an exporter that reads it again skips it.
		if err := slot.Recover(0, false); err != nil {
			return 0, errors.Join(err, slot.Close())
		}
		if writer == nil {
			writer = slot
			continue
		}
		writer.Exclude(slot.Held())
		if err := slot.Close(); err != nil {
			return 0, errors.Join(err, writer.Close())
		}
	}
	size := 0
	commit := func() error {
		if size == 0 {
			return nil
		}
		size = 0
		if _, err := writer.Prepare(); err != nil {
			return err
		}
		return writer.Commit()
	}
	err = s.spans(ctx, "RECORDSTREAM", func(span chain.Span) error {
		n, err := writer.Write(span)
		if written += n; n > 0 {
			size += sizeOf(span)
		}
		if err != nil || size < stepSize {
			return err
		}
		return commit()
	})
	if err == nil {
		err = commit()
	}
	if err != nil {
		err = errors.Join(err, writer.Rollback())
	}
	return written, errors.Join(err, writer.Close())
}

// AwaitExporters waits until running exporters have taken what CHAINED holds
// now, so that they and a restore that was opened before never add the same row.
func AwaitExporters(ctx context.Context, b *bus.Bus, sink string) error {
	usage, err := b.Usage(ctx, bus.ChainedStream)
	for err == nil {
		var roster group.Roster
		var entry bus.Entry
		if roster, entry, err = group.Read(ctx, b, sink); err != nil {
			break
		}
		if len(roster.Members) == 0 || time.Since(time.Unix(0, entry.Time)) > 2*group.DeadAfter {
			return nil
		}
		var oldest bus.Position
		if oldest, err = group.Oldest(ctx, b, roster); err == nil && (oldest.Seq == 0 || oldest.Seq > usage.LastSeq) {
			return nil
		}
		if !retry.Sleep(ctx, 250*time.Millisecond) {
			return ctx.Err()
		}
	}
	return err
}

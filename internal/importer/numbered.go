package importer

import (
	"context"
	"encoding/binary"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

// seqsPerLog is the span of numbers in one log. Even with a hole after every
// entry, as when a user's journal is missing, its ranges stay within the limit.
const seqsPerLog = 2 * events.MaxRanges

// numberedLog takes entries that bring their own numbers, in any order.
type numberedLog struct {
	log events.Log
	// chained is what the head held at first, and taken what this import has met since.
	chained, taken events.RangeSet
	encoded        []byte
	count          int
}

func hasSeqnum(entry *journal.Entry) bool {
	return !entry.Cursor.SeqnumID.IsZero() && entry.Cursor.Seqnum >= 1 && entry.Cursor.Seqnum <= events.MaxSeq
}

// journalLogID includes the boot, because clones of one disk image go on with
// the same series and numbers. Incomplete entries are kept apart, so that they
// never stand in the way of a whole copy.
func journalLogID(entry *journal.Entry) uint64 {
	identity := append(make([]byte, 0, 64), "journal "...)
	identity = append(append(identity, entry.Cursor.SeqnumID[:]...), entry.Cursor.BootID[:]...)
	identity = binary.BigEndian.AppendUint64(identity, entry.Cursor.Seqnum/seqsPerLog)
	if entry.Damaged {
		identity = append(identity, "incomplete"...)
	}
	return logID(identity)
}

func (im *importer) addNumbered(ctx context.Context, event *events.Event) error {
	if err := event.Validate(); err != nil {
		return badEntry{err}
	}
	l := im.numbered[event.Log()]
	if l == nil {
		tip, err := im.bus.Head(ctx, event.Log())
		if err != nil {
			return err
		}
		l = &numberedLog{log: event.Log(), chained: tip.Seqs}
		im.numbered[l.log] = l
	}
	if l.chained.Contains(event.Seq) || l.taken.Contains(event.Seq) {
		im.Present++
		return nil
	}
	encoded, err := event.Append(l.encoded)
	if err != nil {
		return badEntry{err}
	}
	im.pending += len(encoded) - len(l.encoded)
	l.encoded, l.count = encoded, l.count+1
	if l.taken.Add(event.Seq); len(l.encoded) < bus.BatchTarget {
		return nil
	}
	return im.sendNumbered(ctx, l)
}

func (im *importer) sendNumbered(ctx context.Context, l *numberedLog) error {
	if l.count == 0 {
		return nil
	}
	receipt, err := im.bus.Submit(ctx, bus.Submission{Kind: chain.Imported, Batch: events.Pack(l.log, l.count, l.encoded)})
	if err != nil {
		return err
	}
	// A crash from here on loses nothing: the next import finds these seqs in the head.
	im.Added += receipt.Added.Count()
	im.Present += receipt.Repeats.Count()
	im.pending -= len(l.encoded)
	if l.encoded, l.count = nil, 0; receipt.Refused != "" {
		return refused(l.log, receipt)
	}
	return nil
}

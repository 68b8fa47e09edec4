// Package importer loads files into the pipeline. It keeps no state: an event's
// log and seq follow from the input and from what is chained already, so any
// import can be run again. docs/import.md gives the rules.
package importer

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/input"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// DefaultHost is the host of entries that name none.
	DefaultHost = "imported"
	// maxPending bounds what waits to be sent, over all logs.
	maxPending = 16 << 20
)

// Options sets up an import.
type Options struct {
	// Host, if set, replaces the host that entries name.
	Host string
	// Problem takes each entry or file that is left out.
	Problem func(error)
}

// Counts says what became of the entries.
type Counts struct {
	// Present counts those that were chained before.
	Added, Present uint64
}

type importer struct {
	Options
	Counts
	bus *bus.Bus

	numbered map[events.Log]*numberedLog
	// origins holds the seqs of the logs that exported events come from.
	origins map[events.Log]events.RangeSet
	// series holds the current source's unnumbered entries, by host.
	series map[string]*series
	// chainEnds holds the AUDTRAIL chains verified so far, by last hash.
	chainEnds map[codec.Hash]codec.Chain
	pending   int
	scratch   []byte
}

// Run imports every source. The counts hold after an error too.
func Run(ctx context.Context, b *bus.Bus, inputs *input.Set, options Options) (Counts, error) {
	im := &importer{
		Options: options, bus: b, numbered: map[events.Log]*numberedLog{},
		origins: map[events.Log]events.RangeSet{}, chainEnds: map[codec.Hash]codec.Chain{},
	}
	for _, source := range inputs.Sources {
		im.series = map[string]*series{}
		load := im.load
		if source.Format == input.AuditTrail && !source.HasBodies() {
			load = im.loadTrail
		}
		if err := load(ctx, source); err != nil {
			return im.Counts, err
		}
		if err := im.flush(ctx); err != nil {
			return im.Counts, err
		}
	}
	return im.Counts, nil
}

func (im *importer) load(ctx context.Context, source *input.Source) error {
	return source.Read(ctx, input.Visitor{Problem: im.Problem, Item: func(item *input.Item) error { return im.add(ctx, item) }})
}

func (im *importer) add(ctx context.Context, item *input.Item) (err error) {
	if item.Suspect {
		return nil
	}
	event := *item.Event()
	event.Host = cmp.Or(im.Host, event.Host, DefaultHost)
	switch {
	case item.Own:
		err = im.addExported(ctx, &event, item)
	case item.Entry != nil && hasSeqnum(item.Entry):
		event.LogID, event.Seq = journalLogID(item.Entry), item.Entry.Cursor.Seqnum
		err = im.addNumbered(ctx, &event)
	default:
		err = im.addInOrder(ctx, event)
	}
	if bad, ok := errors.AsType[badEntry](err); ok {
		im.Problem(item.Fault(bad.error))
		return nil
	}
	if err == nil && im.pending > maxPending {
		return im.flush(ctx)
	}
	return err
}

// badEntry is the error for an entry that no event can hold.
type badEntry struct{ error }

// addExported takes an event that an auditline has chained. It gets a log of its
// own, since only the original's collector may write the original.
func (im *importer) addExported(ctx context.Context, event *events.Event, item *input.Item) error {
	origin := event.Log()
	seqs, known := im.origins[origin]
	if !known {
		tip, err := im.bus.Head(ctx, origin)
		if err != nil {
			return err
		}
		seqs, im.origins[origin] = tip.Seqs, tip.Seqs
	}
	if seqs.Contains(event.Seq) {
		im.Present++
		return nil
	}
	id := strconv.FormatUint(origin.ID, 10)
	event.Fields = append(input.AppendChainFields(slices.Clip(event.Fields), item.Record), events.Field{Name: "AUDTRAIL_LOG_ID", Value: id})
	events.SortFields(event.Fields)
	event.LogID = logID(fmt.Appendf(nil, "event %s %d %s", id, event.Seq/seqsPerLog, item.Event().Host))
	return im.addNumbered(ctx, event)
}

func (im *importer) flush(ctx context.Context) error {
	for _, log := range im.numbered {
		if err := im.sendNumbered(ctx, log); err != nil {
			return err
		}
	}
	for _, s := range im.series {
		if err := im.sendSeries(ctx, s); err != nil {
			return err
		}
	}
	return nil
}

// logID turns what identifies a log into its id. Changing it, or what it is
// given, would make every earlier import look new.
func logID(identity []byte) uint64 {
	digest := sha256.Sum256(identity)
	return binary.BigEndian.Uint64(digest[:])%events.MaxLogID + 1
}

func refused(log events.Log, receipt bus.Receipt) error {
	return fmt.Errorf("the chainer refused events of log %v (%s): %s", log, receipt.Refused, receipt.Detail)
}

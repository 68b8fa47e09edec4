package socket

import (
	"context"
	"errors"
	"slices"
	"unsafe"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

const (
	// maxEntrySize leaves room in an event for its summary, host and numbers.
	maxEntrySize = events.MaxEventSize - 3*events.MaxSummarySize - 2*events.MaxHostSize
	// fieldOverhead is the most that a field's two lengths take in an event.
	fieldOverhead = 10
	// fewFields is where sorting by insertion, and searching, stop being fastest.
	fewFields = 24
)

// intake turns datagrams into deliveries.
type intake struct {
	ctx       context.Context
	sink      source.Sink
	metrics   *metrics
	forwarder *forwarder
	senders   *senders
	passed    *passedFiles
	refusals  *refusals

	decoder journal.NativeDecoder
	// The next delivery. Its text points into the receiver's slots.
	entries []source.Entry
	fields  []events.Field
	size    int
}

func newIntake(ctx context.Context, sink source.Sink, l *Listener) *intake {
	return &intake{
		ctx: ctx, sink: sink, metrics: l.metrics, forwarder: l.forwarder,
		senders: newSenders(), passed: newPassedFiles(), refusals: &refusals{log: l.log, metrics: l.metrics},
	}
}

func (in *intake) release() {
	in.senders.forget()
	in.passed.release()
}

// take delivers the entries of datagrams, and closes their files.
func (in *intake) take(datagrams []datagram) error {
	var err error
	bytes := 0
	for i := range datagrams {
		d := &datagrams[i]
		if err == nil {
			err = in.takeOne(d)
		}
		for _, fd := range d.files {
			in.passed.close(fd)
		}
		bytes += len(d.data)
	}
	in.metrics.datagrams.Add(float64(len(datagrams)))
	in.metrics.bytes.Add(float64(bytes))
	if err != nil {
		return err
	}
	return in.deliver()
}

func (in *intake) takeOne(d *datagram) error {
	switch {
	case d.truncated:
		in.refusals.add(causeTruncated, d)
	case len(d.files) == 0:
		return in.decode(d, d.data)
	case len(d.files) > 1 || d.data != "":
		in.refusals.add(causeDescriptors, d)
	default:
		return in.takeFile(d)
	}
	return nil
}

func (in *intake) takeFile(d *datagram) error {
	defer in.passed.recycle()
	switch content, err := in.passed.read(d.files[0], !d.anonymous && d.from.Uid == 0); {
	case errors.Is(err, journal.ErrNativeTooLarge):
		in.refusals.add(causeTooLarge, d)
	case err != nil:
		in.refusals.add(causeFile, d)
	default:
		in.metrics.bytes.Add(float64(len(content)))
		if err := in.decode(d, unsafe.String(unsafe.SliceData(content), len(content))); err != nil {
			return err
		}
	}
	return in.deliver()
}

func (in *intake) decode(d *datagram, data string) error {
	in.decoder.Reset(data)
	defer in.decoder.Reset("")
	found := false
	for {
		start := len(in.fields)
		var ok bool
		if in.fields, ok = in.decoder.Next(in.fields); !ok {
			break
		}
		found = true
		if err := in.add(d, start); err != nil {
			return err
		}
	}
	if skipped := in.decoder.Skipped(); skipped > 0 {
		in.metrics.skippedFields.Add(float64(skipped))
	}
	switch err := in.decoder.Err(); {
	case err == nil && found:
	case errors.Is(err, journal.ErrNativeTooLarge):
		in.refusals.add(causeTooLarge, d)
	case errors.Is(err, journal.ErrNativeTruncated):
		in.refusals.add(causeMalformed, d)
	default:
		in.refusals.add(causeEmpty, d)
	}
	return nil
}

// add makes an entry of the fields from start on.
func (in *intake) add(d *datagram, start int) error {
	sent := canonical(in.fields[start:])
	if in.forwarder != nil {
		in.forwarder.offer(d, sent)
	}
	// A sender's names start with a capital, which sorts before the underscore of ours.
	from := in.senders.describe(d)
	in.fields = append(in.fields[:start+len(sent)], from.fields...)
	size := sizeOf(sent) + from.size
	if size > maxEntrySize {
		in.refusals.add(causeTooLarge, d)
		clear(in.fields[start:])
		in.fields = in.fields[:start]
		return nil
	}
	entry := source.Entry{Time: d.time, Fields: slices.Clip(in.fields[start:])}
	if in.size+size > source.MaxDeliverySize {
		if err := in.hand(); err != nil {
			return err
		}
		in.fields = slices.Delete(in.fields, 0, start)
		entry.Fields = slices.Clip(in.fields)
	}
	in.entries = append(in.entries, entry)
	in.size += size
	// A large entry goes at once, so that only one is in memory.
	if in.size > source.MaxDeliverySize {
		return in.deliver()
	}
	return nil
}

// deliver hands over what has been gathered, and lets go of its text.
func (in *intake) deliver() error {
	err := in.hand()
	clear(in.fields)
	in.fields = in.fields[:0]
	return err
}

func (in *intake) hand() error {
	delivery := source.Delivery{Losses: in.refusals.due(), Entries: in.entries}
	if len(delivery.Losses)+len(delivery.Entries) == 0 {
		return nil
	}
	in.entries, in.size = in.entries[:0], 0
	in.metrics.entries.Add(float64(len(delivery.Entries)))
	return in.sink.Take(in.ctx, delivery)
}

// tick reports the losses that were held back, and forgets what may have changed.
func (in *intake) tick() error {
	in.senders.forget()
	in.refusals.held = false
	err := in.deliver()
	in.refusals.held = false
	return err
}

func sizeOf(fields []events.Field) int {
	size := fieldOverhead * len(fields)
	for i := range fields {
		size += len(fields[i].Name) + len(fields[i].Value)
	}
	return size
}

// canonical sorts fields by name, in place. Like a journal file, it keeps only
// the first of fields that have the same name and the same value.
func canonical(fields []events.Field) []events.Field {
	if len(fields) > fewFields {
		events.SortFields(fields)
		return withoutRepeats(fields)
	}
	repeats := false
	for i := 1; i < len(fields); i++ {
		field, at := fields[i], i
		for ; at > 0 && sortsAfter(fields[at-1].Name, field.Name); at-- {
			fields[at] = fields[at-1]
		}
		fields[at] = field
		repeats = repeats || at > 0 && fields[at-1].Name == field.Name
	}
	if repeats {
		return withoutRepeats(fields)
	}
	return fields
}

// sortsAfter compares two names, which are not empty and mostly differ at once.
func sortsAfter(a, b string) bool {
	if a[0] != b[0] {
		return a[0] > b[0]
	}
	return a > b
}

// withoutRepeats takes fields that are sorted by name.
func withoutRepeats(fields []events.Field) []events.Field {
	kept := fields[:0]
	for len(fields) > 0 {
		run := 1
		for run < len(fields) && fields[run].Name == fields[0].Name {
			run++
		}
		var seen map[string]bool
		if run > fewFields {
			seen = make(map[string]bool, run)
		}
		first := len(kept)
		for _, field := range fields[:run] {
			if seen != nil && !seen[field.Value] {
				seen[field.Value] = true
				kept = append(kept, field)
			} else if seen == nil && !slices.Contains(kept[first:], field) {
				kept = append(kept, field)
			}
		}
		fields = fields[run:]
	}
	return kept
}

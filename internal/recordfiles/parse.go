package recordfiles

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"unsafe"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/flowrecord"
)

var (
	// ErrNotEvent means that no event can be rebuilt from a record.
	ErrNotEvent = errors.New("not a whole " + RecordName + " record")
	// ErrDisagrees means that a record is not what the exporter writes for the event in it.
	ErrDisagrees = errors.New("the record disagrees with its own event")
)

// IsEvent reports whether r has exactly the columns that the exporter writes.
func IsEvent(r *flowrecord.Record) bool { return descriptor.Equal(r.Descriptor) }

var builders sync.Pool

// Parse rebuilds the event in r, and its place in its chain as r claims it: the
// id, timestamp and three hashes are r's, and Body is encoded from the event.
//
// If a derived column, the digest or the hash does not follow from the rest, the
// error wraps ErrDisagrees and names the columns, and both results are still
// valid. Whether the claims are true, only the archive can say.
func Parse(r *flowrecord.Record) (events.Event, chain.Record, error) {
	log, id, err := locate(r)
	if err != nil {
		return events.Event{}, chain.Record{}, err
	}
	// A value that is nil or out of range reads as zero, and disagrees below.
	v := r.Values
	event := events.Event{
		Host: log.Host, LogID: log.ID, Fields: parseFields(v[colFields]),
		Actor: exactText(v, colActor), Action: exactText(v, colAction), Target: exactText(v, colTarget),
	}
	event.Seq, _ = v[colSeq].Uint()
	event.Time, _ = v[colTimeNS].Int()
	eventType, _ := v[colType].Int()
	event.Type = int32(eventType)
	var body []byte
	if event.Outcome, err = events.ParseOutcome(v[colOutcome].Text()); err == nil {
		body, err = event.Append(nil)
	}
	if err != nil {
		return events.Event{}, chain.Record{}, fmt.Errorf("%w: id %d of log %v: %w", ErrNotEvent, id, log, err)
	}
	claimed := chain.Record{
		ID: id, Hash: parseHash(v[colHash]), PrevHash: parseHash(v[colPrevHash]), Digest: parseHash(v[colDigest]),
		Body: unsafe.String(unsafe.SliceData(body), len(body)), // Nothing else refers to body.
	}
	claimed.Timestamp, _ = v[colTimestampNS].Uint()
	if wrong := disagreements(r, &event, &claimed); len(wrong) > 0 {
		return event, claimed, fmt.Errorf("%w in %s", ErrDisagrees, strings.Join(wrong, ", "))
	}
	return event, claimed, nil
}

// locate returns the log and id of an event's record.
func locate(r *flowrecord.Record) (events.Log, uint64, error) {
	if !IsEvent(r) || len(r.Values) != columnCount {
		return events.Log{}, 0, fmt.Errorf("%w: this %.80s record has other columns; if a later release wrote it, upgrade auditline", ErrNotEvent, r.Name())
	}
	if format := r.Values[colFormat]; !format.Equal(flowrecord.Uint(recordFormat)) {
		return events.Log{}, 0, fmt.Errorf("%w: format %v is not known to this release; upgrade auditline", ErrNotEvent, format)
	}
	log := events.Log{Host: exactText(r.Values, colHost)}
	log.ID, _ = r.Values[colLogID].Uint()
	if err := log.Validate(); err != nil {
		return events.Log{}, 0, fmt.Errorf("%w: %w", ErrNotEvent, err)
	}
	id, ok := r.Values[colID].Uint()
	if !ok || id > events.MaxSeq {
		return events.Log{}, 0, fmt.Errorf("%w: its id is missing or out of range", ErrNotEvent)
	}
	return log, id, nil
}

// exactText returns the bytes behind one of the summary columns.
func exactText(values []flowrecord.Value, column int) string {
	for _, field := range parseFields(values[colExact]) {
		if field.Name == columns[column].Name {
			return field.Value
		}
	}
	return values[column].Text()
}

func parseFields(column flowrecord.Value) (fields []events.Field) {
	for _, entries := range column.Items() {
		items := entries.Items()
		if fields == nil {
			fields = make([]events.Field, 0, min(len(items)/2, events.MaxFields))
		}
		for i := 0; i+1 < len(items); i += 2 {
			fields = append(fields, events.Field{Name: items[i].Text(), Value: items[i+1].Text()})
		}
	}
	events.SortFields(fields)
	return fields
}

func parseHash(digest flowrecord.Value) (hash codec.Hash) {
	if sums := digest.Items(); len(sums) > sha256Sum {
		copy(hash[:], sums[sha256Sum].Text())
	}
	return hash
}

// disagreements builds the record afresh and names the columns of r that differ.
func disagreements(r *flowrecord.Record, event *events.Event, claimed *chain.Record) (names []string) {
	link := claimed.Before()
	rebuilt := link.Add(event, claimed.Body)
	builder, reused := builders.Get().(*Builder)
	if !reused {
		builder = new(Builder)
	}
	defer builders.Put(builder)
	want := builder.Build(event, &rebuilt)
	for i := range columns {
		if !r.Values[i].Equal(want.Values[i]) {
			names = append(names, columns[i].Name)
		}
	}
	if !r.Generated.Equal(want.Generated) {
		names = append(names, "_generated")
	}
	return names
}

package input

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/rules"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/fez"
	"github.com/auditline/auditline/pkg/flowrecord"
	"github.com/auditline/auditline/pkg/journal"
)

// Fields that say where an entry came from.
const (
	// FieldIncomplete marks a journal entry that lacks a value.
	FieldIncomplete = "AUDITLINE_INCOMPLETE"
	// FieldAltered marks a journal entry with a value that does not match journald's hash.
	FieldAltered = "AUDITLINE_ALTERED"
	// FieldRecordType holds the name of a RECORDSTREAM record.
	FieldRecordType = "RECORDSTREAM_TYPE"
)

// Item is one entry in the form that its file gave. At most one of Entry, Flow
// and Trail is set.
type Item struct {
	Entry *journal.Entry
	Flow  *flowrecord.Record
	// Trail is an AUDTRAIL record that came without a body.
	Trail *codec.Record
	// Record is the entry's place in a chain, if it has one.
	Record *chain.Record
	// Own is set for an event that an auditline has chained, with its log and seq.
	Own bool
	// Suspect is set when the entry fails a check, which was reported as a problem.
	Suspect bool

	source   *Source
	unit     string
	position uint64

	entry  journal.Entry
	fez    fez.Record
	trail  codec.Record
	record chain.Record
	event  events.Event
	ready  bool
	fields []events.Field
}

func (it *Item) reset(unit string, position uint64) {
	it.Entry, it.Flow, it.Trail, it.Record = nil, nil, nil, nil
	it.Own, it.Suspect, it.ready = false, false, false
	it.unit, it.position = unit, position
}

func (it *Item) setOwn(record chain.Record) {
	it.record, it.Record, it.Own, it.ready = record, &it.record, true, true
}

// Fault puts the item's file and place before err.
func (it *Item) Fault(err error) error {
	if it.unit == "line" {
		return fmt.Errorf("%s:%d: %w", it.source.Name, it.position, err)
	}
	return fmt.Errorf("%s: %s %d: %w", it.source.Name, it.unit, it.position, err)
}

// Event returns the entry with its meaning, worked out at the first call. Unless
// the item is Own, it has no log id or seq, and its host may be empty.
func (it *Item) Event() *events.Event {
	if it.ready {
		return &it.event
	}
	it.event, it.fields, it.ready = events.Event{Type: events.TypeRecord}, it.fields[:0], true
	switch {
	case it.Entry != nil:
		it.fromEntry()
	case it.Flow != nil:
		it.fromFlow()
	case it.Trail != nil:
		it.fromTrail()
	default:
		it.fields, it.event.Time = it.fez.AppendFields(it.fields), nanoseconds(it.fez.Time)
	}
	events.SortFields(it.fields)
	if it.event.Fields = it.fields; it.Flow == nil && it.Trail == nil {
		it.source.set.options.Rules.Describe(&it.event)
	}
	return &it.event
}

func (it *Item) add(name, value string) {
	it.fields = append(it.fields, events.Field{Name: name, Value: value})
}

// nanoseconds is 0 for a time that an event cannot hold.
func nanoseconds(t time.Time) int64 {
	if t.Unix() < 0 || t.Unix() >= math.MaxInt64/int64(time.Second) {
		return 0
	}
	return t.UnixNano()
}

func (it *Item) fromEntry() {
	entry := it.Entry
	it.fields = append(it.fields, entry.Fields...)
	if !entry.Cursor.SeqnumID.IsZero() {
		it.add(journal.FieldCursor, entry.Cursor.String())
	}
	if entry.Damaged {
		it.add(FieldIncomplete, "1")
	}
	if entry.Altered {
		it.add(FieldAltered, "1")
	}
	if it.event.Host, _ = entry.Get(journal.FieldHostname); it.event.Host == "" {
		it.event.Host, _ = entry.Get(journal.FieldMachineID)
	}
	if it.event.Time = entry.Time(); it.event.Time == 0 {
		text, _ := entry.Get(journal.FieldSourceRealtimeTimestamp)
		microseconds, _ := strconv.ParseInt(text, 10, 64)
		it.event.Time = nanoseconds(time.UnixMicro(microseconds))
	}
}

func (it *Item) fromTrail() {
	e, record := &it.event, it.Trail
	e.Time, e.Outcome = int64(min(record.Timestamp, math.MaxInt64)), record.Outcome
	whole := func(name, text string) string {
		if len(text) > events.MaxSummarySize {
			it.add(name, text)
		}
		return rules.Clip(text)
	}
	e.Actor, e.Action = whole("AUDTRAIL_ACTOR", record.Actor), whole("AUDTRAIL_ACTION", record.Action)
	e.Target = whole("AUDTRAIL_TARGET", record.Target)
	it.fields = AppendChainFields(it.fields, it.Record)
}

// AppendChainFields appends the fields that keep a record's place in another chain.
func AppendChainFields(fields []events.Field, record *chain.Record) []events.Field {
	return append(fields,
		events.Field{Name: "AUDTRAIL_HASH", Value: record.Hash.String()},
		events.Field{Name: "AUDTRAIL_ID", Value: strconv.FormatUint(record.ID, 10)},
		events.Field{Name: "AUDTRAIL_PREV_HASH", Value: record.PrevHash.String()},
		events.Field{Name: "AUDTRAIL_TIMESTAMP", Value: strconv.FormatUint(record.Timestamp, 10)})
}

func (it *Item) fromFlow() {
	e, record := &it.event, it.Flow
	var firstTime int64
	for field, value := range record.All() {
		if value.Kind() != flowrecord.KindNil {
			it.add(field.Name, field.Type.Format(value))
			firstTime = cmp.Or(firstTime, nanoseconds(value.Time()))
		}
	}
	first := func(names ...string) string {
		for _, name := range names {
			named := func(f events.Field) bool { return f.Value != "" && strings.EqualFold(f.Name, name) }
			if i := slices.IndexFunc(it.fields, named); i >= 0 {
				return rules.Clip(it.fields[i].Value)
			}
		}
		return ""
	}
	e.Host, e.Actor = first("hostname"), cmp.Or(first("actor", "user", "username"), "unknown")
	e.Action, e.Target = cmp.Or(first("action"), rules.Clip(record.Name())), first("target", "path")
	e.Outcome, _ = events.ParseOutcome(first("outcome")) // Any other word stays in its field.
	if _, has := record.Get(journal.FieldMessage); !has && first("message") != "" {
		it.add(journal.FieldMessage, first("message"))
	}
	it.add(FieldRecordType, record.Name())
	if len(record.Members) > 0 {
		record = &record.Members[0]
	}
	ts, _ := it.Flow.Get("ts")
	e.Time = cmp.Or(nanoseconds(ts.Time()), firstTime, nanoseconds(record.Generated))
	if record.Source != "" {
		it.add("_source", record.Source)
	}
	if record.Classification != "" {
		it.add("_classification", record.Classification)
	}
	if !record.Generated.IsZero() {
		it.add("_generated", record.Generated.Format(time.RFC3339Nano))
	}
}

package warehouse

import (
	"encoding/binary"
	"encoding/hex"
	"net"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

// block holds the rows of one partition of the table, column by column.
type block struct {
	rows int

	time, logID, seq, id, kind, outcome, timestamp, issued plainColumn
	target, message, correlationID, hash, prevHash         plainColumn
	fieldEnds, fieldValues                                 plainColumn
	host, actor, action, fieldNames                        dictionaryColumn
}

// derived returns the columns that repeat a field.
func derived(event *events.Event) (message, correlationID string) {
	if correlationID = event.Value("FEZ_CORRELATION_ID"); correlationID == "" {
		correlationID = event.Value("CORRELATION_ID")
	}
	return event.Value("MESSAGE"), correlationID
}

func (b *block) add(record *chain.Record, event *events.Event, issued time.Time) {
	b.rows++
	b.time.addUint64(uint64(event.Time))
	b.host.add(0, event.Host)
	b.logID.addUint64(event.LogID)
	b.seq.addUint64(event.Seq)
	b.id.addUint64(record.ID)
	b.kind = binary.LittleEndian.AppendUint32(b.kind, uint32(event.Type))
	b.actor.add(0, event.Actor)
	b.action.add(0, event.Action)
	b.target.addString(event.Target)
	b.outcome = append(b.outcome, byte(event.Outcome))
	message, correlationID := derived(event)
	b.message.addString(message)
	b.correlationID.addString(correlationID)
	for i := range event.Fields {
		b.fieldNames.add(i, event.Fields[i].Name)
		b.fieldValues.addString(event.Fields[i].Value)
	}
	b.fieldEnds.addUint64(uint64(len(b.fieldNames.keys)))
	b.timestamp.addUint64(record.Timestamp)
	b.hash = hex.AppendEncode(b.hash, record.Hash[:])
	b.prevHash = hex.AppendEncode(b.prevHash, record.PrevHash[:])
	b.issued.addUint64(uint64(issued.Unix()))
}

func (b *block) reset() {
	b.rows = 0
	for _, c := range []*plainColumn{
		&b.time, &b.logID, &b.seq, &b.id, &b.kind, &b.outcome, &b.timestamp, &b.issued,
		&b.target, &b.message, &b.correlationID, &b.hash, &b.prevHash, &b.fieldEnds, &b.fieldValues,
	} {
		*c = (*c)[:0]
	}
	for _, c := range []*dictionaryColumn{&b.host, &b.actor, &b.action, &b.fieldNames} {
		c.reset()
	}
}

// encodedColumn is a column's name, type and bytes.
type encodedColumn struct {
	name, kind string
	data       net.Buffers
}

func (b *block) columns() []encodedColumn {
	prefix := []byte(dictionaryPrefix)
	return []encodedColumn{
		{"time", "DateTime64(9, 'UTC')", net.Buffers{b.time}},
		{"host", "LowCardinality(String)", net.Buffers{prefix, b.host.encode()}},
		{"log_id", "UInt64", net.Buffers{b.logID}},
		{"seq", "UInt64", net.Buffers{b.seq}},
		{"id", "UInt64", net.Buffers{b.id}},
		{"type", "Int32", net.Buffers{b.kind}},
		{"actor", "LowCardinality(String)", net.Buffers{prefix, b.actor.encode()}},
		{"action", "LowCardinality(String)", net.Buffers{prefix, b.action.encode()}},
		{"target", "String", net.Buffers{b.target}},
		{"outcome", "Enum8('success' = 0, 'failure' = 1, 'denied' = 2, 'error' = 3)", net.Buffers{b.outcome}},
		{"message", "String", net.Buffers{b.message}},
		{"correlation_id", "String", net.Buffers{b.correlationID}},
		{"fields", "Map(LowCardinality(String), String)", net.Buffers{prefix, b.fieldEnds, b.fieldNames.encode(), b.fieldValues}},
		{"timestamp", "UInt64", net.Buffers{b.timestamp}},
		{"hash", "FixedString(64)", net.Buffers{b.hash}},
		{"prev_hash", "FixedString(64)", net.Buffers{b.prevHash}},
		{"ticket_issued", "Int64", net.Buffers{b.issued}},
	}
}

// month is a partition of the table.
type month struct {
	// name is toYYYYMM(time).
	name int
	// first and last are its bounds in seconds, which cannot overflow.
	first, last int64
}

func monthOf(nanoseconds int64) month {
	year, number, _ := time.Unix(0, nanoseconds).UTC().Date()
	start := time.Date(year, number, 1, 0, 0, 0, 0, time.UTC)
	return month{name: year*100 + int(number), first: start.Unix(), last: start.AddDate(0, 1, 0).Unix() - 1}
}

func (m month) holds(nanoseconds int64) bool {
	seconds := nanoseconds / int64(time.Second)
	return m.name != 0 && m.first <= seconds && seconds <= m.last
}

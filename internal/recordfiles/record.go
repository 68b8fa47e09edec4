package recordfiles

import (
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/flowrecord"
)

const (
	// RecordName names the record that holds one event.
	RecordName = "auditline/event"
	// recordFormat is the version of that record's columns.
	recordFormat = 1
)

const (
	colTS = iota
	colHost
	colLogID
	colSeq
	colID
	colType
	colActor
	colAction
	colTarget
	colOutcome
	colMessage
	colCorrelationID
	colIdentifier
	colPriority
	colPID
	colUID
	colGID
	colComm
	colExe
	colCmdline
	colUnit
	colBootID
	colFields
	colExact
	colTimeNS
	colTimestampNS
	colHash
	colPrevHash
	colDigest
	colFormat
	columnCount
)

var columns = [columnCount]flowrecord.Field{
	colTS:            {Name: "ts", Type: flowrecord.TypeDatetime},
	colHost:          {Name: "host", Type: flowrecord.TypeString},
	colLogID:         {Name: "log_id", Type: flowrecord.TypeVarint},
	colSeq:           {Name: "seq", Type: flowrecord.TypeVarint},
	colID:            {Name: "id", Type: flowrecord.TypeVarint},
	colType:          {Name: "type", Type: flowrecord.TypeVarint},
	colActor:         {Name: "actor", Type: flowrecord.TypeString},
	colAction:        {Name: "action", Type: flowrecord.TypeString},
	colTarget:        {Name: "target", Type: flowrecord.TypeString},
	colOutcome:       {Name: "outcome", Type: flowrecord.TypeString},
	colMessage:       {Name: "message", Type: flowrecord.TypeString},
	colCorrelationID: {Name: "correlation_id", Type: flowrecord.TypeString},
	colIdentifier:    {Name: "identifier", Type: flowrecord.TypeString},
	colPriority:      {Name: "priority", Type: flowrecord.TypeUint32},
	colPID:           {Name: "pid", Type: flowrecord.TypeUint32},
	colUID:           {Name: "uid", Type: flowrecord.TypeUint32},
	colGID:           {Name: "gid", Type: flowrecord.TypeUint32},
	colComm:          {Name: "comm", Type: flowrecord.TypeString},
	colExe:           {Name: "exe", Type: flowrecord.TypeString},
	colCmdline:       {Name: "cmdline", Type: flowrecord.TypeString}, // As a command, one stray quote would stop rdump.
	colUnit:          {Name: "unit", Type: flowrecord.TypeString},
	colBootID:        {Name: "boot_id", Type: flowrecord.TypeString},
	colFields:        {Name: "fields", Type: flowrecord.TypeDictList},
	colExact:         {Name: "exact", Type: flowrecord.TypeDictList},
	colTimeNS:        {Name: "time_ns", Type: flowrecord.TypeVarint},
	colTimestampNS:   {Name: "timestamp_ns", Type: flowrecord.TypeVarint},
	colHash:          {Name: "hash", Type: flowrecord.TypeDigest},
	colPrevHash:      {Name: "prev_hash", Type: flowrecord.TypeDigest},
	colDigest:        {Name: "digest", Type: flowrecord.TypeDigest},
	colFormat:        {Name: "format", Type: flowrecord.TypeUint16},
}

var descriptor = func() *flowrecord.Descriptor {
	d, err := flowrecord.NewDescriptor(RecordName, columns[:]...)
	if err != nil {
		panic(err) // The columns are constants.
	}
	return d
}()

// sha256Sum is SHA-256's place among the three sums of a digest.
const sha256Sum = 2

// Builder makes the record of an event without allocating. The zero value is ready.
type Builder struct {
	record flowrecord.Record
	values [columnCount]flowrecord.Value
	hashes [3]codec.Hash
	sums   [3][sha256Sum + 1]flowrecord.Value
	// entries[n] holds the names and values of fields whose name came n times before.
	entries [][]flowrecord.Value
	maps    []flowrecord.Value
	// exact holds the names and bytes of the event's own columns that are not UTF-8.
	exact []flowrecord.Value
}

// Build returns the record of link, whose decoded body is event. It is a
// function of those two alone, and is valid until the next call.
func (b *Builder) Build(event *events.Event, link *chain.Record) *flowrecord.Record {
	at, v := time.Unix(0, event.Time).UTC().Truncate(time.Microsecond), &b.values
	v[colTS] = flowrecord.Time(at)
	v[colLogID] = flowrecord.Uint(event.LogID)
	v[colSeq] = flowrecord.Uint(event.Seq)
	v[colID] = flowrecord.Uint(link.ID)
	v[colType] = flowrecord.Int(int64(event.Type))
	v[colOutcome] = flowrecord.String(event.Outcome.String())
	v[colTimeNS] = flowrecord.Int(event.Time)
	v[colTimestampNS] = flowrecord.Uint(link.Timestamp)
	v[colFormat] = flowrecord.Uint(recordFormat)
	b.hashes = [...]codec.Hash{link.Hash, link.PrevHash, link.Digest}
	for i := range b.hashes {
		b.sums[i][sha256Sum] = flowrecord.Bytes(b.hashes[i][:])
		v[colHash+i] = flowrecord.List(b.sums[i][:]...)
	}
	b.setSummary(event)
	b.setFields(event.Fields)
	b.record = flowrecord.Record{Descriptor: descriptor, Values: v[:], Generated: at}
	return &b.record
}

// readable makes text fit for a string column. The format allows any bytes
// there, but rdump stops at the first such record when it writes CSV or SQLite.
func readable(text string) flowrecord.Value {
	return flowrecord.String(strings.ToValidUTF8(text, string(utf8.RuneError)))
}

var summaryColumns = [...]int{colHost, colActor, colAction, colTarget}

func (b *Builder) setSummary(event *events.Event) {
	b.exact, b.values[colExact] = b.exact[:0], flowrecord.List()
	for i, text := range [...]string{event.Host, event.Actor, event.Action, event.Target} {
		column := summaryColumns[i]
		if b.values[column] = flowrecord.String(text); !utf8.ValidString(text) {
			b.values[column] = readable(text)
			b.exact = append(b.exact, flowrecord.String(columns[column].Name), flowrecord.Bytes(text))
		}
	}
	if len(b.exact) > 0 {
		b.values[colExact] = flowrecord.List(flowrecord.Map(b.exact...))
	}
}

// setFields fills the fields column, and those that are derived from it.
func (b *Builder) setFields(fields []events.Field) {
	// Missing text is empty rather than nil, so that selectors can search it.
	for i := colMessage; i <= colBootID; i++ {
		b.values[i] = flowrecord.String("")
	}
	clear(b.values[colPriority : colGID+1])
	used, repeats := 0, 0
	for i, field := range fields {
		value := flowrecord.String(field.Value)
		text := value
		if !utf8.ValidString(field.Value) {
			value, text = flowrecord.Bytes(field.Value), readable(field.Value)
		}
		if repeats++; i == 0 || field.Name != fields[i-1].Name {
			repeats = 0
			b.derive(field, text)
		}
		if repeats == used {
			if used++; used > len(b.entries) {
				b.entries = append(b.entries, nil)
			}
			b.entries[repeats] = b.entries[repeats][:0]
		}
		b.entries[repeats] = append(b.entries[repeats], flowrecord.String(field.Name), value)
	}
	b.maps = b.maps[:0]
	for _, entries := range b.entries[:used] {
		b.maps = append(b.maps, flowrecord.Map(entries...))
	}
	b.values[colFields] = flowrecord.List(b.maps...)
}

func (b *Builder) derive(field events.Field, text flowrecord.Value) {
	switch field.Name {
	case "MESSAGE":
		b.values[colMessage] = text
	case "CORRELATION_ID", "FEZ_CORRELATION_ID":
		// fez's sorts later, and so prevails.
		if field.Value != "" {
			b.values[colCorrelationID] = text
		}
	case "SYSLOG_IDENTIFIER":
		b.values[colIdentifier] = text
	case "PRIORITY":
		b.values[colPriority] = number(field.Value)
	case "_PID":
		b.values[colPID] = number(field.Value)
	case "_UID":
		b.values[colUID] = number(field.Value)
	case "_GID":
		b.values[colGID] = number(field.Value)
	case "_COMM":
		b.values[colComm] = text
	case "_EXE":
		b.values[colExe] = text
	case "_CMDLINE":
		b.values[colCmdline] = text
	case "_SYSTEMD_UNIT":
		b.values[colUnit] = text
	case "_BOOT_ID":
		b.values[colBootID] = text
	}
}

func number(text string) flowrecord.Value {
	n, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		return flowrecord.Value{}
	}
	return flowrecord.Uint(n)
}

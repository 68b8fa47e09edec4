package warehouse

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

func (f fixture) expectRows(span chain.Span) {
	f.t.Helper()
	i := 0
	for row, err := range f.Rows(f.t.Context(), span.Log) {
		must(f.t, err)
		body, err := row.Event.Append(nil)
		must(f.t, err)
		got := chain.Record{ID: row.ID, Timestamp: row.Timestamp, PrevHash: row.PrevHash, Hash: row.Hash, Digest: events.Digest(string(body)), Body: string(body)}
		if i >= len(span.Records) || got != span.Records[i] || len(row.Disagree) > 0 {
			f.t.Fatalf("row %d of %v is not its record: %+v", i, span.Log, row)
		}
		i++
	}
	if i != len(span.Records) {
		f.t.Errorf("%v has %d rows, want %d", span.Log, i, len(span.Records))
	}
}

var anyEvent = rapid.Custom(func(t *rapid.T) events.Event {
	text := rapid.Map(rapid.SliceOfN(rapid.Byte(), 0, 6), func(b []byte) string { return string(b) })
	name := rapid.OneOf(text, rapid.SampledFrom([]string{"", "MESSAGE", "CORRELATION_ID", "FEZ_CORRELATION_ID"}))
	e := events.Event{
		Time:  rapid.SampledFrom([]int64{0, noon.UnixNano() + 1, math.MaxInt64}).Draw(t, "time"),
		Type:  rapid.Int32().Draw(t, "type"),
		Actor: text.Draw(t, "actor"), Action: text.Draw(t, "action"), Target: text.Draw(t, "target"),
		Outcome: events.Outcome(rapid.IntRange(0, 3).Draw(t, "outcome")),
	}
	for range rapid.IntRange(0, 80).Draw(t, "fields") {
		e.Fields = append(e.Fields, events.Field{Name: name.Draw(t, "name"), Value: text.Draw(t, "value")})
	}
	return e
})

func TestRowsRebuildEveryByte(t *testing.T) {
	f := setUp(t)
	list := []events.Event{{Seq: events.MaxSeq, Fields: fields("MESSAGE", strings.Repeat("x", 3<<20))}}
	for seed := range 600 {
		list = append(list, anyEvent.Example(seed))
	}
	var spans []chain.Span
	// Over HTTP, the second pass takes the code path of the native protocol.
	for _, f.rawFormats = range []bool{true, false} {
		rich := link(t, events.Log{Host: fmt.Sprint("'\\\x00\xfe", f.rawFormats), ID: events.MaxLogID}, list...)
		bare := link(t, events.Log{Host: fmt.Sprint(f.rawFormats), ID: 1}, events.Event{})
		w := f.NewWriter()
		f.insert(w, len(list), rich)
		f.insert(w, 1, bare)
		spans = append(spans, rich, bare)
	}
	f.sql("OPTIMIZE TABLE audit.events FINAL")
	slices.SortFunc(spans, func(a, b chain.Span) int { return a.Log.Compare(b.Log) })
	var want []LogSummary
	for _, span := range spans {
		f.expectRows(span)
		want = append(want, LogSummary{Log: span.Log, Rows: uint64(len(span.Records)), LastID: uint64(len(span.Records) - 1)})
	}
	if logs, err := f.Logs(t.Context()); err != nil || !slices.Equal(logs, want) {
		t.Errorf("Logs = %v, %v; want %v", logs, err, want)
	}
}

func TestColumnsAsQueriesSeeThem(t *testing.T) {
	f := setUp(t)
	span := link(t, events.Log{Host: "web", ID: 7},
		events.Event{Time: noon.UnixNano() + 1, Outcome: events.Denied, Fields: fields("MESSAGE", "first", "MESSAGE", "second", "CORRELATION_ID", "c")},
		events.Event{Time: noon.UnixNano(), Fields: fields("CORRELATION_ID", "c", "FEZ_CORRELATION_ID", "f")})
	f.insert(f.NewWriter(), 2, span)
	f.expect("SELECT time, outcome, message, fields['MESSAGE'], correlation_id FROM audit.events ORDER BY id",
		"2026-03-14 12:00:00.000000001\tdenied\tfirst\tfirst\tc\n2026-03-14 12:00:00.000000000\tsuccess\t\t\tf")
	f.expect("SELECT prev_hash, hash FROM audit.events WHERE id = 1", span.Records[0].Hash.String()+"\t"+span.Records[1].Hash.String())
}

func TestRowsNameChangedDerivedColumns(t *testing.T) {
	f := setUp(t)
	f.insert(f.NewWriter(), 20_000, series(t, "web", 20_000, time.Second))
	f.sql(`ALTER TABLE audit.events UPDATE message = 'x' WHERE id = 1, UPDATE correlation_id = 'x' WHERE id = 2,
		UPDATE hash = upper(hash), prev_hash = repeat('z', 64) WHERE id = 3 SETTINGS mutations_sync = 1`)
	var got []string
	for row, err := range f.AllRows(t.Context()) {
		must(t, err)
		if got = append(got, strings.Join(row.Disagree, "+")); row.ID == 4 {
			break
		}
	}
	if want := []string{"", "message", "correlation_id", "hash+prev_hash", ""}; !slices.Equal(got, want) {
		t.Errorf("disagreeing columns are %q, want %q", got, want)
	}
}

func FuzzAppendFields(f *testing.F) {
	f.Add("\x02\x01a\x00\x01a\x01b")
	f.Add("\xff\xff\xff\xff\x0f\x01")
	f.Fuzz(func(t *testing.T, src string) {
		list, err := appendFields(nil, src)
		size := 1
		for _, field := range list {
			size += len(field.Name) + len(field.Value) + 2
		}
		if err == nil && size > len(src) {
			t.Errorf("%d bytes gave fields of %d", len(src), size)
		}
	})
}

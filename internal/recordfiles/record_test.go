package recordfiles

import (
	"bytes"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/flowrecord"
)

func sampleEvents() []events.Event {
	return []events.Event{fezEvent(web, 1), {
		Host: web.Host, LogID: web.ID, Seq: events.MaxSeq, Time: 1, Type: -5,
		Actor: "syst\xe8me", Action: "it's\x1f", Target: "\x1b[2J監査", Outcome: events.Denied,
		Fields: fields("BLOB", "\x00\xff\xfe", "EMPTY", "", "TAG", "b", "TAG", "a", "TAG", "b", "\xff=", "odd name",
			"MESSAGE", "two\nlines \xff", "MESSAGE", "again", "CORRELATION_ID", "c-1", "FEZ_CORRELATION_ID", "",
			"_PID", "-1", "_CMDLINE", `sh -c "unclosed`),
	}, {Host: web.Host, LogID: web.ID, Seq: 2, Time: 1<<63 - 1}}
}

func stream(t testing.TB, span chain.Span) []byte {
	var out bytes.Buffer
	var builder Builder
	var event events.Event
	w := flowrecord.NewWriter(&out)
	for i := range span.Records {
		_, err := event.Decode(span.Records[i].Body)
		must(t, err)
		must(t, w.Write(builder.Build(&event, &span.Records[i])))
	}
	must(t, w.Flush())
	return out.Bytes()
}

func TestGoldenRecords(t *testing.T) {
	list := sampleEvents()
	span, dir := chained(t, list...), t.TempDir()
	w := start(t, Options{Dir: dir}, 0, true)
	commit(t, w, span)
	must(t, w.Close())
	data, err := os.ReadFile(finishedFiles(t, dir)[0])
	must(t, err)

	var text []byte
	records := readRecords(t, golden(t, "events-v1.records", data))
	same(t, len(records), len(list))
	for i, record := range records {
		event, link, err := Parse(record)
		must(t, err)
		same(t, event, list[i])
		same(t, link, span.Records[i])
		text = append(record.AppendRdump(text), '\n')
	}
	// The text is what flow.record's rdump prints for the sample.
	want, err := os.ReadFile("testdata/events-v1.txt")
	must(t, err)
	same(t, string(text), string(want))
}

func TestAnyEventComesBackExactly(t *testing.T) {
	text := rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{"", "MESSAGE", "_PID", "12", "\xff"}),
		rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) }))
	testenv.Check(t, func(rt *rapid.T) {
		list := make([]events.Event, 3)
		for i := range list {
			list[i] = events.Event{
				Host: odd.Host, LogID: odd.ID, Seq: rapid.Uint64Range(1, events.MaxSeq).Draw(rt, "seq"),
				Time: rapid.Int64Min(0).Draw(rt, "time"), Type: rapid.Int32().Draw(rt, "type"),
				Actor: text.Draw(rt, "actor"), Action: text.Draw(rt, "action"), Target: text.Draw(rt, "target"),
				Outcome: events.Outcome(rapid.IntRange(0, 3).Draw(rt, "outcome")),
			}
			texts := rapid.SliceOfN(text, 0, 60).Draw(rt, "fields")
			list[i].Fields = fields(texts[:len(texts)&^1]...)
		}
		span := chained(t, list...)
		reader := flowrecord.NewReader(bytes.NewReader(stream(t, span)))
		for _, want := range span.Records {
			record, err := reader.Next()
			if err != nil {
				rt.Fatal(err)
			}
			if _, link, err := Parse(record); err != nil || link != want {
				rt.Fatalf("got %+v, %v; want %+v", link, err, want)
			}
		}
	})
}

func TestAChangeToAnyColumnIsNoticed(t *testing.T) {
	original := readRecords(t, "testdata/events-v1.records")[0]
	for i, column := range columns {
		other := flowrecord.Uint(99)
		switch column.Type {
		case flowrecord.TypeString:
			other = flowrecord.String("error")
		case flowrecord.TypeDatetime:
			other = flowrecord.Time(time.Unix(5, 0))
		case flowrecord.TypeDigest:
			other = flowrecord.Digest(nil, nil, bytes.Repeat([]byte{1}, 32))
		case flowrecord.TypeDictList:
			other = flowrecord.List(flowrecord.Map(flowrecord.String("actor"), flowrecord.String("bob")))
		}
		for _, value := range []flowrecord.Value{other, {}} {
			changed := *original
			changed.Values = slices.Clone(original.Values)
			changed.Values[i] = value
			_, _, err := Parse(&changed)
			if !errors.Is(err, ErrDisagrees) && !errors.Is(err, ErrNotEvent) {
				t.Errorf("%s=%v: got %v", column.Name, value, err)
			}
			if i >= colMessage && i <= colBootID {
				same(t, err.Error(), ErrDisagrees.Error()+" in "+column.Name)
			}
		}
	}
	foreign := &flowrecord.Record{Group: RecordName}
	if _, _, err := Parse(foreign); IsEvent(foreign) || !errors.Is(err, ErrNotEvent) {
		t.Errorf("a foreign record: got %v", err)
	}
}

// An event that could not be written would stall its log for good.
func TestTheLargestRecordFitsAFrame(t *testing.T) {
	event := fezEvent(web, 1)
	event.Fields = fields("MESSAGE", strings.Repeat("a\xff", (events.MaxEventSize-100)/2))
	record, err := flowrecord.NewReader(bytes.NewReader(stream(t, chained(t, event)))).Next()
	must(t, err)
	_, _, err = Parse(record)
	must(t, err)
}

func TestWritingAllocatesNothing(t *testing.T) {
	list := sampleEvents()[:1]
	link, w := chained(t, list...).Records[0], flowrecord.NewWriter(io.Discard)
	var builder Builder
	same(t, testing.AllocsPerRun(1000, func() { must(t, w.Write(builder.Build(&list[0], &link))) }), 0)
}

func FuzzParse(f *testing.F) {
	f.Add(stream(f, chained(f, sampleEvents()[1])))
	f.Fuzz(func(t *testing.T, data []byte) {
		record, err := flowrecord.NewReader(bytes.NewReader(data)).Next()
		if err != nil {
			return
		}
		if _, link, err := Parse(record); err == nil && events.Digest(link.Body) != link.Digest {
			t.Fatalf("accepted %v with a wrong digest", record)
		}
	})
}

// BenchmarkRecords measures the records of fez events, with 30 columns and 19 fields, in memory.
func BenchmarkRecords(b *testing.B) {
	batch := span(b, web, 0, 10000)
	data := stream(b, batch)
	b.Run("write", func(b *testing.B) {
		var builder Builder
		event, w, cpu := fezEvent(web, 1), flowrecord.NewWriter(io.Discard), cpuTime(b)
		for b.Loop() {
			if err := w.Write(builder.Build(&event, &batch.Records[0])); err != nil {
				b.Fatal(err)
			}
		}
		reportRate(b, b.N, cpu)
	})
	for _, name := range []string{"read", "parse"} {
		b.Run(name, func(b *testing.B) {
			cpu := cpuTime(b)
			for b.Loop() {
				reader := flowrecord.NewReader(bytes.NewReader(data))
				reader.ReuseRecord = true
				for range batch.Records {
					record, err := reader.Next()
					if err == nil && name == "parse" {
						_, _, err = Parse(record)
					}
					if err != nil {
						b.Fatal(err)
					}
				}
			}
			reportRate(b, b.N*len(batch.Records), cpu)
		})
	}
}

package events_test

import (
	"bytes"
	"errors"
	"math"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/vmihailenco/msgpack/v5"
	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

var sample = events.Event{
	Host: "web-1", LogID: 7, Seq: 300, Time: 1700000000000000000, Type: events.TypeFez,
	Actor: "système", Action: "stop", Target: "web-1/nginx.service", Outcome: events.Denied,
	Fields: []events.Field{{Name: "EMPTY"}, {Name: "RAW", Value: "\x00\x1f\xff"}, {Name: "TAG", Value: "b"}, {Name: "TAG", Value: "a"}},
}

func anyEvent(t *rapid.T) events.Event {
	text := rapid.OneOf(
		rapid.Map(rapid.SliceOfN(rapid.Byte(), 0, 12), func(b []byte) string { return string(b) }),
		rapid.Map(rapid.SampledFrom([]int{255, 256, 65535, 65536}), func(n int) string { return strings.Repeat("x", n) }))
	e := events.Event{
		Host: "h" + rapid.StringN(0, 8, -1).Draw(t, "host"), LogID: rapid.Uint64Range(1, events.MaxLogID).Draw(t, "log"),
		Seq: rapid.Uint64Range(1, events.MaxSeq).Draw(t, "seq"), Time: rapid.Int64Range(0, math.MaxInt64).Draw(t, "time"),
		Type: rapid.Int32().Draw(t, "type"), Outcome: events.Outcome(rapid.IntRange(0, 3).Draw(t, "outcome")),
		Actor: text.Draw(t, "actor"), Action: text.Draw(t, "action"), Target: text.Draw(t, "target"),
	}
	for range rapid.IntRange(0, 10).Draw(t, "fields") {
		e.Fields = append(e.Fields, events.Field{Name: rapid.StringMatching("[AB]{0,2}").Draw(t, "name"), Value: text.Draw(t, "value")})
	}
	events.SortFields(e.Fields)
	return e
}

func encode(t interface{ Fatal(...any) }, e events.Event) []byte {
	encoded, err := e.Append(nil)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

func TestEncodingIsShortestMsgpackAndRoundTrips(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		e := anyEvent(t)
		bin := func(s string) []byte { return append([]byte{}, s...) }
		fields := [][]byte{}
		for _, f := range e.Fields {
			fields = append(fields, bin(f.Name), bin(f.Value))
		}
		var want bytes.Buffer
		encoder := msgpack.NewEncoder(&want)
		encoder.UseCompactInts(true)
		err := encoder.Encode([]any{1, bin(e.Host), e.LogID, e.Seq, e.Time, e.Type, bin(e.Actor), bin(e.Action), bin(e.Target), uint8(e.Outcome), fields})
		encoded := encode(t, e)
		if err != nil || !bytes.Equal(encoded, want.Bytes()) {
			t.Fatalf("differs from the msgpack library (%v)", err)
		}
		var back events.Event
		if n, err := back.Decode(string(encoded) + "rest"); err != nil || n != len(encoded) || !cmp.Equal(e, back, cmpopts.EquateEmpty()) {
			t.Fatalf("decoded %d of %d bytes: %v", n, len(encoded), err)
		}
		cut := rapid.IntRange(0, len(encoded)-1).Draw(t, "cut")
		if _, err := back.Decode(string(encoded[:cut])); !errors.Is(err, events.ErrInvalid) {
			t.Fatalf("cut at %d: %v", cut, err)
		}
	})
}

func TestGoldenSamplesOpen(t *testing.T) {
	if golden := testenv.Golden(t, "event-v1.msgpack", encode(t, sample)); !bytes.Equal(golden, encode(t, sample)) {
		t.Error("the canonical encoding has changed, and every hash with it")
	}
	fresh, _ := events.NewBatch(sample.Log(), []events.Event{sample})
	batch, err := events.ParseBatch(testenv.Golden(t, "batch-v1.msgpack", fresh.Append(nil)))
	if err != nil {
		t.Fatal(err)
	}
	var got []events.Event
	err = batch.Each(func(e *events.Event, _ string) error { got = append(got, *e); return nil })
	if diff := cmp.Diff([]events.Event{sample}, got); err != nil || diff != "" {
		t.Error(err, diff)
	}
}

func TestInvalidEventsAreRefused(t *testing.T) {
	for want, change := range map[string]func(*events.Event){
		"host has 0":  func(e *events.Event) { e.Host = "" },
		"log id":      func(e *events.Event) { e.LogID = 1 << 53 },
		"seq is 0":    func(e *events.Event) { e.Seq = 0 },
		"before 1970": func(e *events.Event) { e.Time = -1 },
		"outcome":     func(e *events.Event) { e.Outcome = 4 },
		"actor":       func(e *events.Event) { e.Target = strings.Repeat("x", events.MaxSummarySize+1) },
		"SortFields":  func(e *events.Event) { e.Fields = []events.Field{{Name: "B"}, {Name: "A"}} },
		"4097 fields": func(e *events.Event) { e.Fields = make([]events.Field, events.MaxFields+1) },
		"16777216":    func(e *events.Event) { e.Fields = []events.Field{{Value: strings.Repeat("x", events.MaxEventSize-50)}} },
	} {
		e := sample
		change(&e)
		if out, err := e.Append([]byte("kept")); !errors.Is(err, events.ErrInvalid) || !strings.Contains(err.Error(), want) || string(out) != "kept" {
			t.Errorf("%s: %v", want, err)
		}
	}
}

func TestBatchMustBeWhatItDeclares(t *testing.T) {
	good, err := events.NewBatch(sample.Log(), []events.Event{sample, sample})
	if err != nil {
		t.Fatal(err)
	}
	for name, change := range map[string]func(*events.Batch){
		"more events":  func(b *events.Batch) { b.Count++ },
		"fewer events": func(b *events.Batch) { b.Count-- },
		"other log":    func(b *events.Batch) { b.Log.Host = "web-2" },
		"larger":       func(b *events.Batch) { b.Size++ },
		"huge":         func(b *events.Batch) { b.Size = 1 << 40 },
		"bomb":         func(b *events.Batch) { b.Data = events.Pack(b.Log, 2, make([]byte, 1<<24)).Data },
	} {
		batch := good
		change(&batch)
		if err := batch.Each(func(*events.Event, string) error { return nil }); !errors.Is(err, events.ErrInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestDecodingAllocatesNothing(t *testing.T) {
	encoded := string(encode(t, sample))
	var e events.Event
	if n := testing.AllocsPerRun(10, func() { _, _ = e.Decode(encoded) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(encode(f, sample))
	f.Add(bytes.Replace(encode(f, sample), []byte{7, 0xcd}, []byte{0xcc, 7, 0xcd}, 1))
	f.Add(bytes.Repeat([]byte{0x9b}, 100))
	f.Fuzz(func(t *testing.T, data []byte) {
		var e events.Event
		if n, err := e.Decode(string(data)); err == nil && !bytes.Equal(encode(t, e), data[:n]) {
			t.Fatal("a second encoding of one event was accepted")
		}
	})
}

func FuzzParseBatch(f *testing.F) {
	batch, _ := events.NewBatch(sample.Log(), []events.Event{sample})
	f.Add(batch.Append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		batch, err := events.ParseBatch(data)
		if err != nil {
			return
		}
		size := 0
		err = batch.Each(func(_ *events.Event, encoded string) error { size += len(encoded); return nil })
		if !bytes.Equal(batch.Append(nil), data) || err == nil && size != batch.Size {
			t.Fatal("the batch does not round-trip")
		}
	})
}

func TestExtendedBatchesHoldAllTheirEvents(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		whole := events.Batch{Log: sample.Log()}
		var want, got []string
		for range rapid.IntRange(1, 4).Draw(t, "parts") {
			list := rapid.SliceOfN(rapid.Custom(anyEvent), 1, 3).Draw(t, "events")
			for i := range list {
				list[i].Host, list[i].LogID = sample.Host, sample.LogID
				want = append(want, string(encode(t, list[i])))
			}
			part, _ := events.NewBatch(sample.Log(), list)
			whole.Extend(part)
		}
		if err := whole.Each(func(_ *events.Event, encoded string) error { got = append(got, encoded); return nil }); err != nil || !cmp.Equal(got, want) {
			t.Fatal(len(got), len(want), err)
		}
	})
}

func BenchmarkDecode(b *testing.B) {
	e := sample
	e.Fields = nil
	for name := 'A'; name < 'U'; name++ {
		e.Fields = append(e.Fields, events.Field{Name: "FIELD_" + string(name), Value: "a value of usual length"})
	}
	encoded := string(encode(b, e))
	for b.Loop() {
		if _, err := e.Decode(encoded); err != nil {
			b.Fatal(err)
		}
	}
}

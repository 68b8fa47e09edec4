package flowrecord

import (
	"bytes"
	"errors"
	"io"
	"math/big"
	"net/netip"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
)

func TestPinnedDescriptorHash(t *testing.T) {
	d, err := NewDescriptor("test_csv_test1", Field{TypeString, "field11"}, Field{TypeString, "field12"}, Field{TypeString, "field13"})
	must(t, err)
	same(t, d.Hash(), 313120985)
}

func TestBadDescriptors(t *testing.T) {
	for name, fields := range map[string][]Field{
		"a//b": nil, "": nil, "newline\n": nil, "reserved": {{TypeString, "_source"}},
		"unknown": {{"text", "a"}}, "twice": {{TypeString, "a"}, {TypeBytes, "a"}}, "nested": {{"string[][]", "a"}},
	} {
		if _, err := NewDescriptor(name, fields...); !errors.Is(err, ErrMalformed) {
			t.Errorf("%q: got %v", name, err)
		}
	}
}

func TestWriterMakesFlowRecordsBytes(t *testing.T) {
	for _, name := range []string{"all-types.records", "corners.records"} {
		data := sample(t, name)
		same(t, written(t, read(t, data)...), data)
	}
}

func nest(depth int) (v Value) {
	for range depth {
		v = List(v)
	}
	return v
}

func TestRefusedRecordsLeaveTheStreamWhole(t *testing.T) {
	loop := single(t, TypeRecord, Value{})
	loop.Values[0] = Nested(loop)
	large := String(strings.Repeat("x", MaxFrameSize/4))
	good := single(t, TypeDynamic, nest(MaxDepth))
	var out bytes.Buffer
	w := NewWriter(&out)
	for i, c := range []struct {
		record *Record
		want   error
	}{
		{&Record{}, ErrMalformed},
		{&Record{Descriptor: good.Descriptor}, ErrMalformed},
		{&Record{Group: "g", Members: []Record{{Group: "inner"}}}, ErrMalformed},
		{single(t, TypeString, Int(1)), ErrMalformed},
		{single(t, "uint32[]", List(Int(-1))), ErrMalformed},
		{single(t, TypeDigest, Digest([]byte{1}, nil, nil)), ErrMalformed},
		{single(t, TypeIPNetwork, String("10.0.0.1/8")), ErrMalformed},
		{single(t, TypeDatetime, Time(time.Date(10000, 1, 1, 0, 0, 0, 0, time.UTC))), ErrMalformed},
		{single(t, TypeDynamic, Map(String("key"))), ErrMalformed},
		{single(t, TypeDynamic, nest(MaxDepth+1)), ErrLimit},
		{single(t, TypeDynamic, List(make([]Value, MaxValues)...)), ErrLimit},
		{single(t, TypeDynamic, List(large, large, large, large)), ErrLimit},
		{single(t, TypeVarint, BigInt(new(big.Int).Lsh(big.NewInt(1), 8*MaxIntSize))), ErrLimit},
		{loop, ErrLimit},
	} {
		if err := w.Write(c.record); !errors.Is(err, c.want) {
			t.Errorf("case %d: got %v, want %v", i, err, c.want)
		}
	}
	must(t, errors.Join(w.Write(good), w.Flush()))
	same(t, out.Bytes(), written(t, good))
	same(t, Nested(read(t, out.Bytes())[0]), Nested(good))
}

func TestAWriteErrorEndsTheStream(t *testing.T) {
	in, out := io.Pipe()
	must(t, in.Close())
	w := NewWriter(out)
	same(t, errors.Is(w.Flush(), io.ErrClosedPipe), true)
	same(t, errors.Is(w.Write(single(t, TypeString, Value{})), io.ErrClosedPipe), true)
}

func TestAddressesKeepTheirFamily(t *testing.T) {
	for _, text := range []string{"0.0.0.1", "::", "::1", "::1:0:0", "::ffff:192.0.2.1", "fe80::1%eth0"} {
		records := read(t, written(t, single(t, TypeIPAddress, Addr(netip.MustParseAddr(text)))))
		same(t, records[0].Values[0].Addr().String(), text)
	}
}

func drawValue(t *testing.T, rt *rapid.T, depth int) Value {
	data := rapid.SliceOf(rapid.Byte())
	last := KindRecord
	if depth == 3 {
		last = KindTime
	}
	switch kind := Kind(rapid.IntRange(0, int(last)).Draw(rt, "kind")); kind {
	case KindBool:
		return Bool(rapid.Bool().Draw(rt, "bool"))
	case KindInt:
		n := big.NewInt(rapid.Int64().Draw(rt, "int"))
		v := BigInt(n.Lsh(n, rapid.UintRange(0, 80).Draw(rt, "shift")))
		if small, ok := v.Int(); v.BigInt().Cmp(n) != 0 || ok != n.IsInt64() || ok && small != n.Int64() {
			rt.Fatalf("%v became %v", n, v)
		}
		return v
	case KindFloat:
		return Float(rapid.Float64().Draw(rt, "float"))
	case KindString:
		return String(strings.Repeat("x", rapid.SampledFrom([]int{0, 31, 240, 65500}).Draw(rt, "size")) + string(data.Draw(rt, "text")))
	case KindBytes:
		return Bytes(data.Draw(rt, "bytes"))
	case KindTime:
		zone := time.FixedZone("", rapid.SampledFrom([]int{0, 3600, -12600, 1172, -30}).Draw(rt, "zone"))
		return Time(time.UnixMicro(rapid.Int64Range(-6e16, 25e16).Draw(rt, "time")).In(zone))
	case KindList, KindMap:
		var items []Value
		for range rapid.IntRange(0, 17).Draw(rt, "items") {
			if kind == KindMap {
				items = append(items, String(rapid.String().Draw(rt, "key")))
			}
			items = append(items, drawValue(t, rt, depth+1))
		}
		if kind == KindMap {
			return Map(items...)
		}
		return List(items...)
	case KindRecord:
		member := single(t, TypeDynamic, drawValue(t, rt, depth+1))
		return Nested(rapid.SampledFrom([]*Record{member, {Group: "g", Members: []Record{*member, *member}}}).Draw(rt, "record"))
	}
	return Value{}
}

func TestAnyValueComesBack(t *testing.T) {
	testenv.Check(t, func(rt *rapid.T) {
		want := single(t, TypeDynamic, drawValue(t, rt, 0))
		got, err := readAll(bytes.NewReader(written(t, want, want)))
		if err != nil || len(got) != 2 || !got[0].equal(want) || !got[1].equal(want) {
			rt.Fatalf("got %.300v, %v; want %.300v", got, err, want)
		}
	})
}

// login is a record of the size that flow.record's users usually write.
func login(t testing.TB) *Record {
	d, err := NewDescriptor("auth/login", Field{TypeDatetime, "ts"}, Field{TypeString, "host"}, Field{TypeVarint, "seq"},
		Field{TypeString, "user"}, Field{TypeString, "message"}, Field{TypeUint32, "pid"}, Field{TypeBytes, "key"}, Field{"string[]", "groups"})
	must(t, err)
	at := time.Unix(1767323045, 678901000).UTC()
	return &Record{Descriptor: d, Generated: at, Values: []Value{
		Time(at), String("web1"), Int(123456), String("alice"), String("Accepted publickey for alice from 192.0.2.7 port 50000"),
		Int(1234), Bytes(make([]byte, 32)), List(String("wheel"), String("users")),
	}}
}

func TestWriteAllocatesNothing(t *testing.T) {
	record, w := login(t), NewWriter(io.Discard)
	record.Generated = record.Generated.In(time.FixedZone("", 3600))
	same(t, testing.AllocsPerRun(2000, func() { must(t, w.Write(record)) }), 0)
}

func BenchmarkWrite(b *testing.B) {
	record, w := login(b), NewWriter(io.Discard)
	b.ReportAllocs()
	for b.Loop() {
		if err := w.Write(record); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "records/s")
}

func BenchmarkRead(b *testing.B) {
	const count = 10000
	records := make([]*Record, count)
	for i := range records {
		records[i] = login(b)
	}
	data := written(b, records...)
	for b.Loop() {
		reader := NewReader(bytes.NewReader(data))
		reader.ReuseRecord = true
		for range count {
			if _, err := reader.Next(); err != nil {
				b.Fatal(err)
			}
		}
	}
	b.ReportMetric(float64(b.N*count)/b.Elapsed().Seconds(), "records/s")
}

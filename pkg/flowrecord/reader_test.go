package flowrecord

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"io"
	"math/big"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"
	"unicode"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/vmihailenco/msgpack/v5"
)

func TestSamplesPrintAsInRdump(t *testing.T) {
	for _, name := range []string{"all-types", "corners"} {
		records, err := readAll(iotest.OneByteReader(bytes.NewReader(sample(t, name+".records"))))
		must(t, err)
		same(t, printed(records), string(sample(t, name+".txt")))
	}
}

func TestSampleValues(t *testing.T) {
	records := read(t, sample(t, "all-types.records"))
	at := time.Date(2026, 1, 2, 3, 4, 5, 678901000, time.UTC)
	for name, want := range map[string]Value{
		"b": Bool(true), "cmd": Path("/bin/ls -l /tmp", false), "utc": Time(at), "zoned": Time(at.In(time.FixedZone("", 7200))),
		"small": Int(-3), "huge": BigInt(new(big.Int).Lsh(big.NewInt(-1), 70)), "f": Float(1.5), "raw": Bytes("\x00\xff"),
		"dl": List(Map(String("k"), String("v"))), "dig": Digest(nil, nil, bytes.Repeat([]byte{0xab}, 32)),
		"ip4": Addr(netip.MustParseAddr("192.0.2.7")), "ip6": Addr(netip.MustParseAddr("2001:db8::1")), "win": Path(`C:\Windows\a.exe`, true),
	} {
		got, _ := records[0].Get(name)
		same(t, got, want)
	}
	same(t, records[0].Source, "fixture")
	same(t, records[0].Generated, at)
	n, _ := records[2].Get("n")
	same(t, n, Int(2))

	var plain []string
	for field, v := range records[0].All() {
		if slices.Contains([]string{"b", "cmd", "zoned", "size", "s", "raw", "v4", "win", "typed"}, field.Name) {
			plain = append(plain, field.Type.Format(v))
		}
	}
	same(t, plain, []string{"true", "/bin/ls -l /tmp", "2026-01-02T05:04:05.678901+02:00", "4096", "système 監査",
		"192.0.2.1", "\x00\xff", `C:\Windows\a.exe`, `["x","y"]`})
}

func TestJSONIsRdumps(t *testing.T) {
	tokens := func(data []byte) (all []json.Token) {
		decoder := json.NewDecoder(bytes.NewReader(data))
		decoder.UseNumber()
		for token, err := decoder.Token(); !errors.Is(err, io.EOF); token, err = decoder.Token() {
			must(t, err)
			all = append(all, token)
		}
		return all
	}
	got := read(t, sample(t, "corners.records"))[0].AppendJSON(nil)
	same(t, tokens(got), tokens(sample(t, "corners.json")))
	same(t, bytes.Contains(got, []byte(`"\udcff\udced\udca0\udc80\udcc3"`)), true)
	group := read(t, sample(t, "all-types.records"))[2].AppendJSON(nil)
	same(t, strings.Split(string(group), `,"_source"`)[0], `{"name":"first","n":2`)
}

func compressed(t testing.TB) map[string][]byte {
	all := map[string][]byte{"bzip2": sample(t, "all-types.records.bz2")}
	var gz, lz, zst bytes.Buffer
	encoder, err := zstd.NewWriter(&zst)
	must(t, err)
	small := lz4.NewWriter(&lz)
	must(t, small.Apply(lz4.BlockSizeOption(lz4.Block64Kb)))
	for _, w := range []io.WriteCloser{gzip.NewWriter(&gz), small, encoder} {
		_, err := w.Write(sample(t, "all-types.records"))
		must(t, errors.Join(err, w.Close()))
	}
	all["gzip"], all["lz4"], all["zstd"] = gz.Bytes(), lz.Bytes(), zst.Bytes()
	return all
}

func TestCompressedAndConcatenated(t *testing.T) {
	all := compressed(t)
	all["plain"] = sample(t, "all-types.records")
	for name, data := range all {
		t.Run(name, func(t *testing.T) {
			same(t, printed(read(t, bytes.Repeat(data, 60))), strings.Repeat(string(sample(t, "all-types.txt")), 60))
		})
	}
}

func TestTruncationIsReportedWithItsFrame(t *testing.T) {
	data := sample(t, "all-types.records")
	start, end := 0, 0
	for size := range data {
		_, err := readAll(bytes.NewReader(data[:size]))
		if size == end {
			must(t, err)
			start, end = end, end+lengthSize+int(data[end+2])<<8+int(data[end+3])
		} else if place, ok := errors.AsType[*FrameError](err); !ok || !errors.Is(err, ErrTruncated) || place.Offset != int64(start) {
			t.Fatalf("cut at %d: got %v, want truncated at %d", size, err, start)
		}
	}
	for name, data := range compressed(t) {
		for size := 4; size < len(data); size++ {
			if _, err := readAll(bytes.NewReader(data[:size])); !errors.Is(err, ErrTruncated) {
				t.Errorf("%s cut at %d of %d: got %v", name, size, len(data), err)
			}
		}
	}
}

func TestOlderAndLaterForms(t *testing.T) {
	for _, c := range []struct {
		stream []byte
		want   string
	}{
		{foreign(TypeDatetime, 1700000000), "2023-11-14 22:13:20+00:00"},
		{foreign("datetime[]", array{1.5, "2026-01-02 03:04:05"}), "[1970-01-01 00:00:01.500000+00:00, 2026-01-02 03:04:05+00:00]"},
		{foreign(TypeDatetime, ext(packDatetime, array{"2026-01-02T03:04:05.123456789+0200"})), "2026-01-02 01:04:05.123456+00:00"},
		{foreign(TypeString, []byte("text")), "'text'"},
		{foreign(TypeBoolean, 1), "True"},
		{foreign(TypeFloat, 2), "2.0"},
		{foreign(TypeFloat, float32(0.5)), "0.5"},
		{foreign(TypePath, "/etc"), "'/etc'"},
		{foreign(TypeIPAddress, []byte{192, 0, 2, 1}), "net.ipaddress('192.0.2.1')"},
		{foreign(TypeIPv4Subnet, "10.0.0.0/8"), "net.ipv4.subnet('10.0.0.0/8')"},
		{foreign(TypeCommand, array{array{"/a b", array{"it's", ""}}, 0}), `(executable='/a b', args=("it's", ''))`},
		{foreign(TypeVarint, 5, nil, nil, nil, "a later reserved value", 2), "5"},
		{foreign("later.type", "x"), "'x'"},
		{frames(ext(packFieldType, "reserved"), ext(packDescriptor, array{[]byte("t"), array{array{"varint", "v"}}}), ext(packRecord, array{"t", array{1}})), "1"},
	} {
		same(t, printed(read(t, c.stream)), "<t v="+c.want+">\n")
	}
}

func TestBadStreams(t *testing.T) {
	raw := func(data string) msgpack.RawMessage { return msgpack.RawMessage(data) }
	var manyDescriptors array
	for _, letter := range "abc" {
		manyDescriptors = append(manyDescriptors, ext(packDescriptor, array{string(letter), array{array{strings.Repeat("x", MaxDescriptorsSize/3), "v"}}}))
	}
	for name, c := range map[string]struct {
		stream []byte
		want   error
	}{
		"text":             {[]byte("hello"), ErrNotStream},
		"huge frame":       {[]byte(Header + "\x04\x00\x00\x01"), ErrLimit},
		"zeros":            {[]byte(Header + "\x00\x00\x00\x00"), ErrMalformed},
		"deep":             {foreign(TypeDynamic, raw(strings.Repeat("\x91", MaxDepth+1)+"\x01")), ErrLimit},
		"many values":      {foreign(TypeDynamic, raw("\xdd\x00\x20\x00\x00"+strings.Repeat("\x01", MaxValues))), ErrLimit},
		"long integer":     {foreign(TypeVarint, ext(packVarint, array{false, make([]byte, MaxIntSize+1)})), ErrLimit},
		"many descriptors": {frames(manyDescriptors...), ErrLimit},
		"list overruns":    {foreign(TypeDynamic, raw("\xdd\xff\xff\xff\xff")), ErrMalformed},
		"string overruns":  {foreign(TypeDynamic, raw("\xdb\xff\xff\xff\xff")), ErrMalformed},
		"trailing bytes":   {foreign(TypeDynamic, raw("\x01\x01")), ErrMalformed},
		"unused code":      {foreign(TypeDynamic, raw("\xc1")), ErrMalformed},
		"number as key":    {foreign(TypeDynamic, raw("\x81\x01\x01")), ErrMalformed},
		"no such day":      {foreign(TypeDatetime, ext(packDatetime, array{2026, 2, 30, 0, 0, 0, 0})), ErrMalformed},
		"wrong kind":       {foreign(TypeUint16, 65536), ErrMalformed},
		"too few values":   {foreign(TypeString, array{}...), ErrMalformed},
		"no descriptor":    {frames(ext(packRecord, array{array{"t", 1}, array{}})), ErrMalformed},
		"unknown kind":     {frames(ext(0x55, nil)), ErrMalformed},
		"bad name":         {frames(ext(packDescriptor, array{"\x1b[2J", array{}})), ErrMalformed},
		"bad group name":   {frames(ext(packGrouped, array{"\x1b[2J", array{}})), ErrMalformed},
	} {
		if _, err := readAll(bytes.NewReader(c.stream)); !errors.Is(err, c.want) || strings.ContainsFunc(err.Error(), unicode.IsControl) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	_, err := readAll(iotest.ErrReader(io.ErrClosedPipe))
	same(t, errors.Is(err, io.ErrClosedPipe), true)
}

func TestStringsOutliveAReusedRecord(t *testing.T) {
	var records []*Record
	for i := range 1000 {
		records = append(records, single(t, TypeString, String(strings.Repeat("x", i)+"y")))
	}
	reader := NewReader(bytes.NewReader(written(t, records...)))
	reader.ReuseRecord = true
	var kept []string
	for range records {
		record, err := reader.Next()
		must(t, err)
		kept = append(kept, record.Values[0].Text())
	}
	for i, record := range records {
		same(t, kept[i], record.Values[0].Text())
	}
}

// FuzzReader checks that whatever is read prints safely, and can be written and read again.
func FuzzReader(f *testing.F) {
	f.Add(sample(f, "all-types.records"))
	f.Add(sample(f, "corners.records"))
	f.Add(foreign(TypeCommand, array{array{"a", array{"b"}}, 0}))
	f.Fuzz(func(t *testing.T, data []byte) {
		records, _ := readAll(bytes.NewReader(data))
		for _, record := range records {
			text := record.AppendJSON(nil)
			if !json.Valid(text) || bytes.ContainsFunc(record.AppendRdump(text), unicode.IsControl) {
				t.Fatalf("prints as %q", record.AppendRdump(text))
			}
			for field, v := range record.All() {
				field.Type.Format(v)
			}
			same(t, Nested(read(t, written(t, record))[0]), Nested(record))
		}
	})
}

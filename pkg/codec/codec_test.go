package codec_test

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/zeebo/blake3"
	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

// pinned returns the two records whose digests the audit-trail crate pins.
func pinned() []codec.Record {
	return []codec.Record{
		{Timestamp: 1700000000000000000, Actor: "admin:42", Action: "user.delete", Target: "user:1009", Outcome: events.Denied},
		{Timestamp: 1700000000000000001, Actor: "système", Action: "chain.rotate"},
	}
}

func write(t rapid.TB, algorithm codec.Algorithm, records []codec.Record) []byte {
	t.Helper()
	var file bytes.Buffer
	w, chain := codec.NewWriter(&file), codec.Chain{Algorithm: algorithm}
	for i := range records {
		if err := errors.Join(chain.Add(&records[i]), w.Write(&records[i])); err != nil {
			t.Fatal(err)
		}
	}
	if err := w.Flush(); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func verify(file []byte) error { return new(codec.Chain).Verify(bytes.NewReader(file)) }

func TestPinnedDigestsAndLayout(t *testing.T) {
	records := pinned()
	file := write(t, codec.SHA256, records)
	for i, want := range []string{
		"4e7d2c667ae4c904c0c45f79ad2d63baad305255cba639745239259fee124e9a",
		"32ebcea004c07c30dc6f2c1510ba1a6d08791f8ed13f493b4fc982e4edc96d4c",
	} {
		if got := records[i].Hash.String(); got != want {
			t.Errorf("record %d hashes to %s, want %s", i, got, want)
		}
	}
	want := "AUDTRAIL\x01\x00\x00\x00\x00\x00\x00\x00" + "\x00\x00\x00\x79" + strings.Repeat("\x00", 8) + "\x17\x97\x9c\xfe\x36\x2a\x00\x00" + "\x02" +
		strings.Repeat("\x00", 32) + string(records[0].Hash[:]) + "\x00\x00\x00\x08admin:42\x00\x00\x00\x0buser.delete\x00\x00\x00\x09user:1009"
	if !strings.HasPrefix(string(file), want) {
		t.Errorf("the file starts with\n%q, want\n%q", file[:len(want)], want)
	}
}

func TestBLAKE3IsRecognisedButNotMixed(t *testing.T) {
	records := pinned()
	var chain codec.Chain
	if err := chain.Verify(bytes.NewReader(write(t, codec.BLAKE3, records))); err != nil || chain.Algorithm != codec.BLAKE3 || chain.Next != 2 {
		t.Errorf("%+v: %v", chain, err)
	}
	if records[1].Hash != blake3.Sum256(records[1].AppendPreimage(nil)) {
		t.Error("the hash is not BLAKE3")
	}
	mixed := codec.Record{ID: 2, Timestamp: chain.Timestamp + 1, PrevHash: chain.Hash}
	mixed.Hash = codec.SHA256.Sum(&mixed)
	if err := chain.Check(&mixed); !errors.Is(err, codec.ErrBrokenChain) {
		t.Errorf("a SHA-256 record in a BLAKE3 chain: %v", err)
	}
}

func TestTruncationIsToldFromDamageAndPlaced(t *testing.T) {
	file := write(t, codec.SHA256, pinned())
	const second = codec.HeaderSize + 4 + 0x79
	for size := range file {
		var fault *codec.Error
		switch err := verify(file[:size]); {
		case size == codec.HeaderSize || size == second:
			if err != nil {
				t.Errorf("cut between frames at %d: %v", size, err)
			}
		case !errors.Is(err, codec.ErrTruncated) || !errors.As(err, &fault):
			t.Errorf("cut at %d: %v", size, err)
		case size > second && (fault.Record != 1 || fault.Offset != second):
			t.Errorf("cut at %d is placed at %v", size, fault)
		}
		changed := slices.Clone(file)
		changed[size] ^= 0x10
		if verify(changed) == nil {
			t.Errorf("byte %d is not checked", size)
		}
	}
	huge := append(codec.AppendHeader(nil), 0xff, 0xff, 0xff, 0xff)
	if err := verify(huge); !errors.Is(err, codec.ErrMalformed) {
		t.Errorf("a frame of 4 GiB: %v", err)
	}
	cutShort := io.MultiReader(bytes.NewReader(file), iotest.ErrReader(io.ErrUnexpectedEOF))
	if err := new(codec.Chain).Verify(cutShort); err == nil {
		t.Error("an input that broke off between frames passed")
	}
}

func TestUnfitRecordsAreRefused(t *testing.T) {
	for name, record := range map[string]codec.Record{
		"separator": {Actor: "a\x1fb"}, "not UTF-8": {Target: "\xff"}, "outcome": {Outcome: 4},
		"too large": {Action: strings.Repeat("x", codec.MaxFrameSize)},
	} {
		record.Hash = codec.SHA256.Sum(&record)
		_, appendErr := codec.AppendFrame(nil, &record)
		for _, err := range []error{appendErr, new(codec.Chain).Check(&record), new(codec.Chain).Add(&record)} {
			if !errors.Is(err, codec.ErrMalformed) {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
}

func TestChainRules(t *testing.T) {
	end := codec.Chain{Next: 1, Timestamp: 10, Hash: codec.Hash{1}}
	for name, record := range map[string]codec.Record{
		"id":            {ID: 2, Timestamp: 11, PrevHash: end.Hash},
		"timestamp":     {ID: 1, Timestamp: 10, PrevHash: end.Hash},
		"previous hash": {ID: 1, Timestamp: 11},
	} {
		record.Hash = codec.SHA256.Sum(&record)
		if err := end.Check(&record); !errors.Is(err, codec.ErrBrokenChain) || !strings.Contains(err.Error(), name) {
			t.Errorf("wrong %s: %v", name, err)
		}
	}
}

func TestRecordsRoundTrip(t *testing.T) {
	text := rapid.String().Filter(func(s string) bool { return !strings.Contains(s, "\x1f") })
	record := rapid.Custom(func(t *rapid.T) codec.Record {
		return codec.Record{
			Timestamp: rapid.Uint64Max(1<<63).Draw(t, "time"), Outcome: events.Outcome(rapid.IntRange(0, 3).Draw(t, "outcome")),
			Actor: text.Draw(t, "actor"), Action: text.Draw(t, "action"), Target: text.Draw(t, "target"),
		}
	})
	testenv.Check(t, func(t *rapid.T) {
		records := rapid.SliceOf(record).Draw(t, "records")
		file := write(t, codec.SHA256, records)
		reader, err := codec.NewReader(iotest.OneByteReader(bytes.NewReader(file)))
		if err = errors.Join(err, verify(file)); err != nil {
			t.Fatal(err)
		}
		for _, want := range records {
			if got, err := reader.Next(); err != nil || got != want {
				t.Fatalf("read %+v, want %+v: %v", got, want, err)
			}
		}
		if _, err := reader.Next(); !errors.Is(err, io.EOF) {
			t.Fatalf("after the last record: %v", err)
		}
	})
}

func FuzzDecodeFrame(f *testing.F) {
	f.Add(write(f, codec.SHA256, pinned())[codec.HeaderSize:])
	f.Fuzz(func(t *testing.T, data []byte) {
		record, n, err := codec.DecodeFrame(data)
		if err != nil {
			if verify(append(codec.AppendHeader(nil), data...)) == nil && len(data) > 0 {
				t.Fatalf("the reader accepts what DecodeFrame refuses: %v", err)
			}
			return
		}
		if again, err := codec.AppendFrame(nil, &record); err != nil || !bytes.Equal(again, data[:n]) {
			t.Fatalf("written again as %x: %v", again, err)
		}
	})
}

package journal_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

func ExampleAppendNative() {
	datagram, _ := journal.AppendNative(nil,
		events.Field{Name: "PRIORITY", Value: "6"}, events.Field{Name: "MESSAGE", Value: "two\nlines"})
	fmt.Printf("%q\n", datagram)
	// Output: "PRIORITY=6\nMESSAGE\n\t\x00\x00\x00\x00\x00\x00\x00two\nlines\n"
}

func ExampleNativeDecoder() {
	var decoder journal.NativeDecoder
	decoder.Reset("MESSAGE=one\n_UID=0\n\nMESSAGE=two\nCUT=sho")
	for fields, ok := decoder.Next(nil); ok; fields, ok = decoder.Next(fields[:0]) {
		fmt.Println(fields)
	}
	fmt.Println(decoder.Skipped(), "skipped;", decoder.Err())
	// Output:
	// [{MESSAGE one}]
	// [{MESSAGE two}]
	// 1 skipped; a field is cut short or lacks its final newline
}

func nativeEntries(datagram string) ([][]events.Field, error) {
	var decoder journal.NativeDecoder
	var entries [][]events.Field
	decoder.Reset(datagram)
	for fields, ok := decoder.Next(nil); ok; fields, ok = decoder.Next(nil) {
		entries = append(entries, fields)
	}
	return entries, decoder.Err()
}

func TestNativeDecoderSaysWhyItStopped(t *testing.T) {
	sized := func(length uint64) string {
		return "B\n" + string(binary.LittleEndian.AppendUint64(nil, length)) + "xy\n"
	}
	for _, c := range []struct {
		datagram, want string
		err            error
	}{
		{"", "[]", nil},
		{"A=1\n\n\n\n", "[[{A 1}]]", nil},
		{"# note\n.command\nA=1\n" + sized(2), "[[{A 1} {B xy}]]", nil},
		{"A=1", "[]", journal.ErrNativeTruncated},
		{"A=1\n" + sized(1), "[[{A 1}]]", journal.ErrNativeTruncated},
		{"A=1\n" + sized(3), "[[{A 1}]]", journal.ErrNativeTruncated},
		{"A=1\n" + sized(1<<64-1), "[]", journal.ErrNativeTooLarge},
		{strings.Repeat("A=\n", journal.MaxNativeFields+1), "[]", journal.ErrNativeTooLarge},
		{"A=1\n\nb=2\n", "[[{A 1}]]", journal.ErrNativeEmpty},
		{"\nA=1\n", "[]", journal.ErrNativeEmpty},
	} {
		if entries, err := nativeEntries(c.datagram); fmt.Sprint(entries) != c.want || !errors.Is(err, c.err) {
			t.Errorf("%.40q gives %v and %v, want %s and %v", c.datagram, entries, err, c.want, c.err)
		}
	}
}

func TestAppendNativeRefusesWhatJournaldDrops(t *testing.T) {
	good := events.Field{Name: "A"}
	refused := [][]events.Field{nil, slices.Repeat([]events.Field{good}, journal.MaxNativeFields+1)}
	for _, name := range []string{"", "lower", "_PID", "1A", "A=B", "A\nB", strings.Repeat("A", journal.MaxNativeName+1)} {
		refused = append(refused, []events.Field{good, {Name: name}})
	}
	for _, fields := range refused {
		if out, err := journal.AppendNative([]byte("kept"), fields...); err == nil || string(out) != "kept" {
			t.Errorf("%d fields give %.40q and %v", len(fields), out, err)
		}
	}
}

func nativeRoundTrip(entries [][]events.Field) error {
	var datagram []byte
	for _, fields := range entries {
		var err error
		if datagram, err = journal.AppendNative(datagram, fields...); err != nil {
			return err
		}
		datagram = append(datagram, '\n')
	}
	got, err := nativeEntries(string(datagram))
	if !slices.EqualFunc(got, entries, slices.Equal) {
		return fmt.Errorf("%q came back as %q", entries, got)
	}
	return err
}

func TestNativeRoundTrip(t *testing.T) {
	field := rapid.Custom(func(t *rapid.T) events.Field {
		value := rapid.SliceOf(rapid.SampledFrom([]byte("\n\n=\x00\xff#aA"))).Draw(t, "value")
		return events.Field{Name: rapid.StringMatching(`[A-Z][A-Z0-9_]{0,63}`).Draw(t, "name"), Value: string(value)}
	})
	testenv.Check(t, func(t *rapid.T) {
		if err := nativeRoundTrip(rapid.SliceOfN(rapid.SliceOfN(field, 1, 8), 0, 4).Draw(t, "entries")); err != nil {
			t.Fatal(err)
		}
	})
}

func FuzzNativeDecoder(f *testing.F) {
	f.Add("A=1\n_B=2\n\nC\n\x02\x00\x00\x00\x00\x00\x00\x00\n\n\n# note\nnoise")
	f.Fuzz(func(t *testing.T, datagram string) {
		entries, _ := nativeEntries(datagram)
		if err := nativeRoundTrip(entries); err != nil {
			t.Fatal(err)
		}
	})
}

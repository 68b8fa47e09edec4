package peer

import (
	"bytes"
	"errors"
	"io"
	"os"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

var goldenLog = events.Log{Host: "gw,1", ID: 7}

func golden(t testing.TB, name string) []byte {
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// read returns the head after the frames in data, as far as they are good.
func read(data []byte) (head chain.Head, err error) {
	for frame, err := range Frames(bytes.NewReader(data), goldenLog) {
		if err == nil {
			_, err = frame.Expand()
		}
		if err == nil && frame.Before != head.Link {
			err = ErrBadFrame
		}
		if err != nil {
			return head, err
		}
		if err := frame.Batch.Each(func(e *events.Event, body string) error { head.Add(e, body); return nil }); err != nil {
			return head, err
		}
	}
	return head, nil
}

func TestVersion1StillReads(t *testing.T) {
	line := strings.TrimSpace(string(golden(t, "heads-v1.txt")))
	want, err := ParseHead(line)
	if err != nil || want.String() != line || want.Log != goldenLog || want.Kind != chain.Pushed {
		t.Fatalf("head is %v, %v", want, err)
	}
	got, err := read(golden(t, "frames-v1.bin"))
	if err != nil || got.Next != want.Size || got.Hash != want.Hash || got.Frontier.Root() != want.Root || got.Seqs.String() != want.Seqs.String() {
		t.Errorf("frames lead to %+v, %v; want %v", got, err, want)
	}
}

func TestDamagedFramesNeverGiveOtherEvents(t *testing.T) {
	whole := golden(t, "frames-v1.bin")
	want, _ := read(whole)
	testenv.Check(t, func(t *rapid.T) {
		data := bytes.Clone(whole)
		data[rapid.IntRange(0, len(data)-1).Draw(t, "at")] ^= rapid.ByteMin(1).Draw(t, "flip")
		if got, err := read(data); err == nil && !got.Equal(want) {
			t.Fatalf("read as %+v", got)
		}
	})
	if _, err := read(whole[:len(whole)-1]); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("cut frame: %v", err)
	}
	if _, err := read([]byte{0xff, 0xff, 0xff, 0xff}); !errors.Is(err, ErrBadFrame) || !strings.Contains(err.Error(), "limit") {
		t.Errorf("huge frame: %v", err)
	}
}

func FuzzFrames(f *testing.F) {
	f.Add(golden(f, "frames-v1.bin"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var again []byte
		for frame, err := range Frames(bytes.NewReader(data), goldenLog) {
			if err == nil {
				again = frame.Append(again)
			}
		}
		if !bytes.HasPrefix(data, again) {
			t.Fatal("frames are written otherwise than they were read")
		}
	})
}

func FuzzParseHead(f *testing.F) {
	f.Add(strings.TrimSpace(string(golden(f, "heads-v1.txt"))))
	f.Fuzz(func(t *testing.T, line string) {
		head, err := ParseHead(line)
		if back, again := ParseHead(head.String()); err == nil && (again != nil || !reflect.DeepEqual(head, back)) {
			t.Fatalf("%v came back as %v, %v", head, back, again)
		}
	})
}

package follow

import (
	"bytes"
	"context"
	"errors"
	"os"
	"reflect"
	"testing"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/wire"
	"github.com/auditline/auditline/pkg/journal"
)

const goldenPath = "testdata/position-v1.bin"

// goldenPosition goes through the digests, since they are part of the format.
func goldenPosition() position {
	id, root := journal.ID{1, 2, 3, 15: 4}, newRoot("/run/log/journal")
	last := journal.Cursor{Monotonic: 9000, Realtime: 1700000000e6, XorHash: 77}
	return position{
		Since:    1700000000e6,
		Marks:    []*mark{{Series: digest(id.String(), "user-1000"), Root: root.id, File: short(id), Head: 5, Lost: 1, Last: 300, Entry: fingerprint(&last), Open: true}},
		Lanes:    []*lane{{Writer: uint32(digest(id.String(), "")), Boot: short(id), Root: root.id, Runtime: true, Seqnum: 300, First: 10, Last: 9000, Ties: 2}},
		Reported: []uint64{digest("/run/log/journal/broken.journal")},
	}
}

func golden(t testing.TB) []byte {
	t.Helper()
	data, err := os.ReadFile(goldenPath)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestGoldenPosition(t *testing.T) {
	want := goldenPosition()
	got, err := decodePosition(golden(t))
	if err != nil || !reflect.DeepEqual(got, want) || !bytes.Equal(positionFormat.Encode(&want), golden(t)) {
		t.Errorf("decoded %+v, %v", got, err)
	}
}

type storedPosition []byte

func (p storedPosition) Position(string) []byte { return p }

func (storedPosition) Take(context.Context, source.Delivery) error {
	return errors.New("took a delivery")
}

// Starting afresh would take every entry again.
func TestUnreadablePositionStopsTheFollower(t *testing.T) {
	newer := golden(t)
	newer[3]++
	for stored, want := range map[string]error{string(newer): wire.ErrNewer, string(golden(t)[:20]): wire.ErrMalformed} {
		if err := Run(t.Context(), Options{Dirs: []string{t.TempDir()}}, storedPosition(stored)); !errors.Is(err, want) {
			t.Errorf("error %v, want %v", err, want)
		}
	}
}

func TestPositionDoesNotGrowWithHistory(t *testing.T) {
	f := &follower{series: map[seriesKey]*series{}}
	for boot := range uint64(500) {
		s := &series{key: seriesKey{series: boot, root: 1}, kind: kindSystem}
		clear(f.series)
		f.series[s.key] = s
		f.position.Marks = append(f.position.Marks, &mark{Series: boot, Root: 1})
		f.addLane(s, boot)
		f.forgetMarks()
	}
	if marks, lanes := f.position.Marks, f.position.Lanes; len(marks) != spareMarks+1 || marks[spareMarks].Series != 499 || len(lanes) != lanesPerWriter/2 {
		t.Errorf("%d marks and %d lanes are left", len(marks), len(lanes))
	}
}

func FuzzDecodePosition(f *testing.F) {
	f.Add(golden(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		if p, err := decodePosition(data); err == nil {
			if again, err := decodePosition(positionFormat.Encode(&p)); err != nil || len(again.Marks) != len(p.Marks) {
				t.Fatalf("%+v became %+v, %v", p, again, err)
			}
		}
	})
}

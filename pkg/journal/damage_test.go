package journal

import (
	"bytes"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
)

func TestDamage(t *testing.T) {
	const all = "1 2 3 4 5 6 7 8 9 10"
	for _, c := range []struct {
		name  string
		harm  func(b *builder)
		want  string
		lost  uint64
		cause string
	}{
		{"cut short", func(b *builder) { b.bytes = b.bytes[:b.entries[6]+20] }, "1 2 3 4 5 6", 4, "ends early"},
		{"cut before an array", func(b *builder) { b.bytes = b.bytes[:b.arrays[1]] }, "1 2 3 4 5", 5, "ends early"},
		{"zeroed tail", func(b *builder) { clear(b.bytes[b.entries[6]:]) }, "1 2 3 4 5 6", 4, "unused"},
		{"no first array", func(b *builder) { b.put(176, 0) }, all, 0, "ends early"},
		{"array loops", func(b *builder) { b.put(b.arrays[1]+16, b.arrays[0]) }, all, 0, "loops"},
		{"array wiped", func(b *builder) { clear(b.bytes[b.arrays[0] : b.arrays[0]+40]) }, all, 0, "want entry array"},
		{"array is huge", func(b *builder) { b.put(b.arrays[0]+8, 1<<60) }, all, 0, "item"},
		{"item jumps ahead", func(b *builder) { b.put(b.arrays[0]+24, b.entries[8]) }, all, 0, "misplaced"},
		{"entry is huge", func(b *builder) { b.put(b.entries[2]+8, 1<<63) }, "1 2 4 5 6 7 8 9 10", 1, "ends early"},
		{"count is huge", func(b *builder) { b.put(152, 1<<62) }, all, 1<<62 - 10, "item"},
		{"data is huge", func(b *builder) { b.put(b.data["MESSAGE=3"]+8, 1<<40) }, "1 2  4 5 6 7 8 9 10", 0, "ends early"},
	} {
		for _, flags := range []IncompatibleFlags{0, IncompatibleCompact | IncompatibleKeyedHash} {
			b := numbered(flags, 10)
			c.harm(b)
			entries, faults := readAll(t, readerOf(t, b.bytes))
			var damage *Damage
			if len(faults) != 1 || !errors.As(faults[0], &damage) {
				t.Errorf("%s: faults %v, want one", c.name, faults)
			} else if got := messages(entries); got != c.want || damage.Lost != c.lost || !strings.Contains(damage.Error(), c.cause) {
				t.Errorf("%s, flags %#x: read %q with %q, want %q with %d lost and %q", c.name, flags, got, damage, c.want, c.lost, c.cause)
			}
		}
	}
}

func TestAlteredAndWipedValues(t *testing.T) {
	b := newBuilder(IncompatibleKeyedHash, 1)
	b.add(1, "MESSAGE=sound")
	b.add(2, "MESSAGE=by root")
	b.add(3, "MESSAGE=partly wiped")
	data := bytes.Replace(b.bytes, []byte("by root"), []byte("by adam"), 1)
	entries, faults := readAll(t, readerOf(t, bytes.Replace(data, []byte("ly wiped"), []byte(wiped), 1)))
	if messages(entries) != "sound by adam part"+wiped || len(faults) != 1 || !strings.Contains(faults[0].Error(), "wiped fields: 1") {
		t.Fatalf("read %q, faults %v", messages(entries), faults)
	}
	for i, entry := range entries {
		if entry.Altered != (i == 1) || entry.Damaged != (i == 2) {
			t.Errorf("entry %d: %+v", i, entry)
		}
	}
}

func TestDirtyFileHoldsMoreThanItsHeaderSays(t *testing.T) {
	b := numbered(IncompatibleCompact, 10)
	copy(b.bytes, numbered(IncompatibleCompact, 6).bytes[:newestHeaderSize])
	b.bytes[16] = byte(StateOnline)
	if entries, faults := readAll(t, readerOf(t, b.bytes)); len(entries) != 10 || len(faults) > 0 {
		t.Errorf("read %q, faults %v", messages(entries), faults)
	}
}

func TestScanDoesNotTakeAMessageForAnEntry(t *testing.T) {
	b := numbered(0, 2)
	b.add(3, "MESSAGE="+string(b.bytes[b.entries[1]:]))
	b.put(176, 0)
	if entries, _ := readAll(t, readerOf(t, b.bytes)); len(entries) != 3 {
		t.Errorf("read %d entries, want 3", len(entries))
	}
}

func TestFileShrinksWhileItIsRead(t *testing.T) {
	b := numbered(IncompatibleCompact, 5000)
	path := writeFile(t, "shrinks.journal", b.bytes)
	r, err := Open(path)
	must(t, err)
	defer r.Close()
	must(t, r.Next(new(Entry)))
	must(t, os.Truncate(path, int64(b.entries[3000])))
	entries, faults := readAll(t, r)
	if len(entries) != 2999 || len(faults) != 1 || !strings.Contains(faults[0].Error(), "entries lost: 2000") {
		t.Errorf("read %d more entries, faults %v", len(entries), faults)
	}
}

// badBlock fails like a disk: a read gives what lies before the block, and EIO.
type badBlock struct {
	data  []byte
	start int64
}

func (b badBlock) ReadAt(p []byte, offset int64) (int, error) {
	if offset < b.start+diskBlockSize && offset+int64(len(p)) > b.start {
		return copy(p, b.data[offset:max(offset, b.start)]), syscall.EIO
	}
	return bytes.NewReader(b.data).ReadAt(p, offset)
}

func TestUnreadableBlock(t *testing.T) {
	b := numbered(0, 1000)
	r, err := NewReader("disk", badBlock{b.bytes, 20 * diskBlockSize}, int64(len(b.bytes)))
	must(t, err)
	entries, faults := readAll(t, r)
	// A block holds under 25 of these entries.
	if len(entries) < 975 || len(faults) != 1 || !errors.Is(faults[0], syscall.EIO) {
		t.Errorf("read %d entries, faults %v", len(entries), faults)
	}
}

// TestWipedStretchesOfARealFile checks that exactly the entries in the stretch are lost.
func TestWipedStretchesOfARealFile(t *testing.T) {
	t.Parallel()
	j := journald.Start(t, journald.Options{Conf: []string{"SystemMaxFileSize=1M"}})
	for i := range 600 {
		j.Send("MESSAGE=" + strings.Repeat("m", i))
	}
	j.Sync()
	j.Stop()
	whole, err := os.ReadFile(j.Files()[0])
	must(t, err)
	var stored []Object
	for object, err := range readerOf(t, whole).Objects() {
		if must(t, err); object.Type == ObjectEntry {
			stored = append(stored, object)
		}
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 60 {
		start := (stored[0].Offset + random.Uint64N(stored[len(stored)-1].Offset-stored[0].Offset)) &^ 511
		end := start + 512<<random.IntN(8)
		data := slices.Clone(whole)
		clear(data[start:end])
		entries, faults := readAll(t, readerOf(t, data))
		for _, object := range stored {
			found := slices.ContainsFunc(entries, func(e Entry) bool { return e.Cursor == object.Cursor })
			if !found && (object.Offset+object.Size <= start || object.Offset >= end) {
				t.Fatalf("wiped %d to %d: the entry at %d was not found", start, end, object.Offset)
			}
		}
		var lost uint64
		if damage := (*Damage)(nil); errors.As(errors.Join(faults...), &damage) {
			lost = damage.Lost
		}
		if len(entries)+int(lost) != len(stored) {
			t.Fatalf("wiped %d to %d: read %d and lost %d of %d", start, end, len(entries), lost, len(stored))
		}
	}
}

// survive reads anything: it must end, in order, and give valid JSON.
func survive(t testing.TB, data []byte) {
	r, err := NewReader("fuzz", bytes.NewReader(data), int64(len(data)))
	if err != nil {
		return
	}
	r.SizeLimit = 1 << 20
	r.SkipThrough(uint64(len(data) % 3))
	entries, faults := readAll(t, r)
	if len(entries) > len(data)/entryHeaderSize || len(faults) > 1 {
		t.Fatalf("%d entries and %d faults from %d bytes", len(entries), len(faults), len(data))
	}
	for _, entry := range entries {
		if line := AppendJSON(nil, &entry); !json.Valid(line) {
			t.Fatalf("not JSON: %s", line)
		}
	}
	r.Abandoned()
	var end uint64
	for object, err := range r.Objects() {
		if err == nil && object.Offset < end {
			t.Fatalf("objects overlap at %d", object.Offset)
		}
		end = object.Offset + object.Size
	}
}

func seedFiles() (files [][]byte) {
	for _, flags := range []IncompatibleFlags{IncompatibleXZ, IncompatibleLZ4, IncompatibleZSTD | IncompatibleCompact} {
		b := numbered(flags, 5)
		b.add(6, "LARGE="+strings.Repeat("large ", 200))
		files = append(files, b.bytes)
	}
	return files
}

func TestAnyDamageIsSurvived(t *testing.T) {
	seeds := seedFiles()
	testenv.Check(t, func(rt *rapid.T) {
		for range 20 {
			data := slices.Clone(rapid.SampledFrom(seeds).Draw(rt, "file"))
			for range rapid.IntRange(1, 6).Draw(rt, "changes") {
				word := rapid.OneOf(rapid.Uint64(), rapid.Uint64Range(0, uint64(len(data)))).Draw(rt, "word")
				littleEndian.PutUint64(data[8*rapid.IntRange(1, len(data)/8-1).Draw(rt, "at"):], word)
			}
			survive(t, data)
		}
	})
}

func FuzzReader(f *testing.F) {
	for _, seed := range seedFiles() {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) { survive(t, data) })
}

package journal

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ulikunitz/xz"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/pkg/events"
)

// awkwardFields holds what is hard to get right in files, JSON and exports.
func awkwardFields() []string {
	noise := make([]byte, 70000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	fields := []string{
		"EMPTY=", "EQUALS=a=b", "LINES=one\ntwo\n", "RETURN=one\r\ntwo", "TWICE=1", "BETWEEN=\"\\/\t", "TWICE=\x00\x01", "TWICE=3",
		"LARGE=" + strings.Repeat("large é ", 40000), "NOISE=" + string(noise), "MIXED=" + string(noise) + strings.Repeat("x", 1e5),
		"SURROGATE=\xed\xa0\x80", "OVERLONG=\xc0\xaf", "CUT=\xe2\x82",
	}
	for _, r := range []rune{0x1b, 0x7f, 0x80, 0x9f, 0xa0, 0x2028, 0xfdcf, 0xfdd0, 0xfdef, 0xfeff, 0xfffd, 0xfffe, 0x1f600, 0x1ffff, 0x10fffd} {
		fields = append(fields, fmt.Sprintf("RUNE_%X=some text %c and more text", r, r))
	}
	return fields
}

// wantAsJournalctl reads a file, and journalctl's streams of it, and compares each with journalctl.
func wantAsJournalctl(t *testing.T, path string) {
	t.Helper()
	r, err := Open(path)
	must(t, err)
	defer r.Close()
	want := journalctl(t, "--file", path, "-ojson")
	wantJSON(t, r, want)
	wantJSON(t, NewJSONReader(bytes.NewReader(want)), want)
	wantJSON(t, NewExportReader(bytes.NewReader(journalctl(t, "--file", path, "-oexport"))), want)
}

func wantObjectCounts(t *testing.T, path string) (flags ObjectFlags, firstAltered uint64) {
	t.Helper()
	r, err := Open(path)
	must(t, err)
	defer r.Close()
	var got [ObjectTag + 1]uint64
	for object, err := range r.Objects() {
		must(t, err)
		got[object.Type]++
		flags |= object.Flags
		if object.Altered && firstAltered == 0 {
			firstAltered = object.Offset
		}
	}
	h := r.Header()
	if want := [...]uint64{0, h.DataObjects, h.FieldObjects, h.Entries, 1, 1, h.EntryArrays, h.Tags}; got != want {
		t.Errorf("objects by type: %v, the header says %v", got, want)
	}
	shown := string(journalctl(t, "--header", "--file", path))
	for _, line := range []string{
		"File ID: " + h.FileID.String(), "Machine ID: " + h.MachineID.String(), "Boot ID: " + h.BootID.String(),
		"State: " + h.State.String(), fmt.Sprint("Arena size: ", h.ArenaSize), fmt.Sprint("Objects: ", h.Objects),
		fmt.Sprintf("Head sequential number: %d (%[1]x)", h.HeadSeqnum), fmt.Sprintf("Tail sequential number: %d (%[1]x)", h.TailSeqnum),
	} {
		if !strings.Contains(shown, line+"\n") {
			t.Errorf("journalctl --header does not say %q", line)
		}
	}
	return flags, firstAltered
}

func writeFile(t testing.TB, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, data, 0o600))
	return path
}

func sample(t testing.TB, name string) []byte {
	t.Helper()
	packed, err := os.ReadFile(testenv.Shared(t, "journal/"+name+".journal.xz"))
	must(t, err)
	reader, err := xz.NewReader(bytes.NewReader(packed))
	must(t, err)
	data, err := io.ReadAll(reader)
	must(t, err)
	return data
}

func TestSamplesOfOtherSystems(t *testing.T) {
	for _, name := range []string{"rhel-9.1", "ubuntu-16.04"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := writeFile(t, "sample.journal", sample(t, name))
			wantAsJournalctl(t, path)
			// Some values in the samples do not match their hashes.
			_, altered := wantObjectCounts(t, path)
			if verdict, _ := exec.Command("journalctl", "--verify", "--file", path).CombinedOutput(); !bytes.Contains(verdict, fmt.Appendf(nil, "%06x: Invalid", altered)) {
				t.Errorf("the first altered object is at %06x, but journalctl says: %s", altered, verdict)
			}
		})
	}
}

func TestEachLayoutOfARealJournald(t *testing.T) {
	for _, options := range []journald.Options{
		{}, {Regular: true}, {UnkeyedHash: true}, {Regular: true, UnkeyedHash: true}, {Compression: "no"},
	} {
		t.Run(fmt.Sprintf("regular %v, unkeyed %v, compress %q", options.Regular, options.UnkeyedHash, options.Compression), func(t *testing.T) {
			t.Parallel()
			j := journald.Start(t, options)
			var fields []events.Field
			for _, field := range awkwardFields() {
				name, value, _ := strings.Cut(field, "=")
				fields = append(fields, events.Field{Name: name, Value: value})
			}
			sender, err := DialNative(j.Socket)
			must(t, err)
			defer sender.Close()
			must(t, sender.Send(fields...))
			j.Sync()
			j.Rotate()
			for i := range 400 {
				must(t, sender.Send(events.Field{Name: FieldMessage, Value: strings.Repeat("m", i)}))
			}
			j.Sync()
			j.Restart()
			j.Kill()
			j.Restart()
			j.Stop()
			var flags ObjectFlags
			for _, path := range j.Files() {
				wantAsJournalctl(t, path)
				found, altered := wantObjectCounts(t, path)
				if flags |= found; altered != 0 {
					t.Errorf("%s: our hash of the object at %d is not journald's", path, altered)
				}
			}
			if compressed := flags != 0; compressed != (options.Compression == "") {
				t.Errorf("the data objects have the flags %#x", flags)
			}
		})
	}
}

func TestEachCompression(t *testing.T) {
	for flags, want := range map[IncompatibleFlags]ObjectFlags{
		IncompatibleXZ: ObjectXZ, IncompatibleLZ4 | IncompatibleKeyedHash: ObjectLZ4, IncompatibleZSTD | IncompatibleCompact: ObjectZSTD,
	} {
		b := newBuilder(flags, 1)
		b.add(1, awkwardFields()...)
		if got := ObjectFlags(b.bytes[b.data[awkwardFields()[8]]+1]); got != want {
			t.Fatalf("the large field has the flags %#x, want %#x", got, want)
		}
		wantJSON(t, readerOf(t, b.bytes), journalctl(t, "-ojson", "--file", writeFile(t, "built.journal", b.bytes)))

		limited := readerOf(t, b.bytes)
		limited.SizeLimit = 300000
		entries, faults := readAll(t, limited)
		if _, ok := entries[0].Get("LARGE"); ok || !entries[0].Damaged || len(entries[0].Fields) != len(awkwardFields())-1 ||
			len(faults) != 1 || !errors.Is(faults[0], errTooLarge) {
			t.Errorf("over the limit: %d fields, faults %v", len(entries[0].Fields), faults)
		}
	}
}

func TestTagObject(t *testing.T) {
	b := numbered(0, 1)
	hmac := bytes.Repeat([]byte{7}, 32)
	b.object(ObjectTag, 0, append(littleEndian.AppendUint64(littleEndian.AppendUint64(nil, 3), 9), hmac...))
	var last Object
	for object, err := range readerOf(t, b.bytes).Objects() {
		must(t, err)
		last = object
	}
	if last.Type != ObjectTag || last.TagSeqnum != 3 || last.Epoch != 9 || !bytes.Equal(last.Payload, hmac) {
		t.Errorf("the last object is %+v", last)
	}
}

func TestRefusedFiles(t *testing.T) {
	future := numbered(0, 1).bytes
	future[12] = 1 << 6
	for data, want := range map[string]string{
		"": "does not begin with LPKSHHRH", Magic + "x": "cut short", string(future): "unknown incompatible flags 0x40",
		Magic + strings.Repeat("\x00", 300): "header size is 0",
	} {
		if _, err := NewReader("x", strings.NewReader(data), int64(len(data))); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want %q", err, want)
		}
	}
}

func TestSkipThrough(t *testing.T) {
	b := newBuilder(IncompatibleCompact, 1)
	for i := range uint64(11) {
		b.add(2*i+2, "MESSAGE=x")
	}
	broken := slices.Clone(b.bytes)
	broken[b.arrays[1]] = 0
	for _, data := range [][]byte{b.bytes, broken} {
		for seqnum := range uint64(24) {
			r := readerOf(t, data)
			r.SkipThrough(seqnum)
			entries, _ := readAll(t, r)
			if want := 11 - int(seqnum/2); len(entries) != want || want > 0 && entries[0].Cursor.Seqnum != seqnum/2*2+2 {
				t.Errorf("after %d: read %d entries, want %d", seqnum, len(entries), want)
			}
		}
	}
}

type growing struct{ *builder }

func (g growing) ReadAt(p []byte, offset int64) (int, error) {
	return bytes.NewReader(g.bytes).ReadAt(p, offset)
}

func TestRefresh(t *testing.T) {
	b := newBuilder(0, 1)
	r, err := NewReader("live", growing{b}, int64(len(b.bytes)))
	must(t, err)
	r.Live = true
	for i := range uint64(10) {
		b.add(i+1, fmt.Sprint("MESSAGE=", i))
		must(t, r.Refresh(func() (int64, error) { return int64(len(b.bytes)), nil }))
		if entries, faults := readAll(t, r); messages(entries) != fmt.Sprint(i) || len(faults) > 0 {
			t.Fatalf("round %d: read %q, faults %v", i, messages(entries), faults)
		}
	}
}

func TestReadingAllocatesNothingPerEntry(t *testing.T) {
	r, line := readerOf(t, numbered(IncompatibleCompact, 2000).bytes), make([]byte, 0, 1024)
	var entry Entry
	if allocations := testing.AllocsPerRun(1900, func() {
		must(t, r.Next(&entry))
		line = AppendJSON(line[:0], &entry)
	}); allocations != 0 {
		t.Errorf("%v allocations for each entry", allocations)
	}
}

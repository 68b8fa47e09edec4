package journal

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/ulikunitz/xz"

	"github.com/auditline/auditline/internal/testenv"
)

// builder makes the small files, and the layouts, that the installed journald cannot.
// It links only the main entry arrays, which is all that reading in order needs.
type builder struct {
	header  Header
	layout  layout
	bytes   []byte
	data    map[string]uint64
	entries []uint64
	arrays  []uint64
}

const builtArrayItems = 4

func newBuilder(flags IncompatibleFlags, id byte) *builder {
	b := &builder{layout: layoutOf(flags), bytes: make([]byte, newestHeaderSize), data: map[string]uint64{}}
	b.header = Header{Incompatible: flags, FileID: ID{id, 1}}
	copy(b.bytes, Magic)
	b.bytes[12], b.bytes[16] = byte(flags), byte(StateArchived)
	for _, at := range []int{24, 40, 56, 72} {
		copy(b.bytes[at:], b.header.FileID[:])
	}
	b.put(88, newestHeaderSize)
	for i, kind := range []ObjectType{ObjectDataHashTable, ObjectFieldHashTable} {
		b.put(uint64(104+16*i), b.object(kind, 0, make([]byte, hashBucketSize))+objectHeaderSize)
		b.put(uint64(112+16*i), hashBucketSize)
	}
	return b
}

func (b *builder) put(offset, value uint64) { littleEndian.PutUint64(b.bytes[offset:], value) }

func (b *builder) object(kind ObjectType, flags ObjectFlags, body []byte) uint64 {
	offset := uint64(len(b.bytes))
	b.bytes = append(b.bytes, byte(kind), byte(flags), 0, 0, 0, 0, 0, 0)
	b.bytes = append(littleEndian.AppendUint64(b.bytes, objectHeaderSize+uint64(len(body))), body...)
	b.bytes = append(b.bytes, make([]byte, -len(b.bytes)&7)...)
	b.put(96, uint64(len(b.bytes))-newestHeaderSize)
	b.put(136, offset)
	b.put(144, littleEndian.Uint64(b.bytes[144:])+1)
	return offset
}

func (b *builder) dataObject(field string) uint64 {
	if b.data[field] == 0 {
		flags, payload := compress(b.header.Incompatible, []byte(field))
		body := littleEndian.AppendUint64(nil, b.header.hash([]byte(field)))
		body = append(body, make([]byte, b.layout.dataHeader-24)...)
		b.data[field] = b.object(ObjectData, flags, append(body, payload...))
	}
	return b.data[field]
}

func compress(flags IncompatibleFlags, plain []byte) (ObjectFlags, []byte) {
	switch {
	case len(plain) < 512:
	case flags&IncompatibleLZ4 != 0:
		block := make([]byte, lz4.CompressBlockBound(len(plain)))
		n, _ := lz4.CompressBlock(plain, block, nil)
		return ObjectLZ4, append(littleEndian.AppendUint64(nil, uint64(len(plain))), block[:n]...)
	case flags&IncompatibleXZ != 0:
		var packed bytes.Buffer
		writer, _ := xz.WriterConfig{NoCheckSum: true, DictCap: 1 << 16}.NewWriter(&packed)
		_, _ = writer.Write(plain)
		_ = writer.Close()
		return ObjectXZ, packed.Bytes()
	case flags&IncompatibleZSTD != 0:
		encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest))
		return ObjectZSTD, encoder.EncodeAll(plain, nil)
	}
	return 0, plain
}

// add appends an entry whose clocks follow from its seqnum.
func (b *builder) add(seqnum uint64, fields ...string) {
	var items []byte
	var xor uint64
	for _, field := range fields {
		item := littleEndian.AppendUint64(nil, b.dataObject(field))
		items = append(items, littleEndian.AppendUint64(item, b.header.hash([]byte(field)))[:b.layout.entryItem]...)
		xor ^= jenkinsHash([]byte(field))
	}
	var body []byte
	for _, number := range []uint64{seqnum, 1700000000e6 + seqnum, seqnum, 0xb007, 0, xor} {
		body = littleEndian.AppendUint64(body, number)
	}
	entry := b.object(ObjectEntry, 0, append(body, items...))
	slot := uint64(len(b.entries) % builtArrayItems)
	if slot == 0 {
		link := uint64(176)
		if len(b.arrays) > 0 {
			link = b.arrays[len(b.arrays)-1] + objectHeaderSize
		}
		b.arrays = append(b.arrays, b.object(ObjectEntryArray, 0, make([]byte, 8+builtArrayItems*b.layout.arrayItem)))
		b.put(link, b.arrays[len(b.arrays)-1])
	}
	copy(b.bytes[b.arrays[len(b.arrays)-1]+arrayHeaderSize+slot*b.layout.arrayItem:], littleEndian.AppendUint64(nil, entry)[:b.layout.arrayItem])
	if b.entries = append(b.entries, entry); len(b.entries) == 1 {
		b.put(168, seqnum)
		b.put(184, 1700000000e6+seqnum)
	}
	b.put(152, uint64(len(b.entries)))
	b.put(160, seqnum)
	b.put(192, 1700000000e6+seqnum)
}

// numbered builds a file whose entries 1 to count say so.
func numbered(flags IncompatibleFlags, count uint64) *builder {
	b := newBuilder(flags, 1)
	for i := range count {
		b.add(i+1, fmt.Sprint("MESSAGE=", i+1), "PRIORITY=6")
	}
	return b
}

func readerOf(t testing.TB, data []byte) *Reader {
	t.Helper()
	r, err := NewReader("test.journal", bytes.NewReader(data), int64(len(data)))
	must(t, err)
	return r
}

// readAll returns the entries, and the errors after which reading went on.
func readAll(t testing.TB, r EntryReader) (entries []Entry, faults []error) {
	t.Helper()
	for {
		var entry Entry
		switch err := r.Next(&entry); {
		case err == nil:
			entries = append(entries, entry)
		case errors.As(err, new(*Damage)), errors.As(err, new(*LineError)):
			faults = append(faults, err)
		case errors.Is(err, io.EOF):
			return entries, faults
		default:
			t.Fatal(err)
		}
	}
}

func messages(entries []Entry) string {
	var all []string
	for _, entry := range entries {
		message, _ := entry.Get(FieldMessage)
		all = append(all, message)
	}
	return strings.Join(all, " ")
}

func journalctl(t testing.TB, args ...string) []byte {
	t.Helper()
	output, err := exec.Command(testenv.NeedProgram(t, "journalctl"), append(args, "--all", "--no-pager")...).Output()
	must(t, err)
	return output
}

// objects decodes lines of JSON. The keys that systemd 254 added repeat the cursor.
func objects(t testing.TB, lines []byte) (all []map[string]json.RawMessage) {
	t.Helper()
	for line := range bytes.Lines(lines) {
		var object map[string]json.RawMessage
		must(t, json.Unmarshal(line, &object))
		delete(object, FieldSeqnum)
		delete(object, FieldSeqnumID)
		all = append(all, object)
	}
	return all
}

// wantJSON compares what r gives with journalctl's lines, value by value and byte for byte.
func wantJSON(t testing.TB, r EntryReader, lines []byte) {
	t.Helper()
	entries, faults := readAll(t, r)
	var ours []byte
	for _, entry := range entries {
		if ours = AppendJSON(ours, &entry); entry.Damaged {
			t.Errorf("%v is marked as damaged", entry.Cursor)
		}
	}
	got, want := objects(t, ours), objects(t, lines)
	if len(faults) > 0 || len(got) != len(want) || len(want) == 0 {
		t.Fatalf("read %d entries, journalctl %d; faults: %v", len(got), len(want), faults)
	}
	for i := range want {
		if diff := cmp.Diff(want[i], got[i], cmp.Comparer(func(a, b json.RawMessage) bool { return bytes.Equal(a, b) })); diff != "" {
			t.Fatalf("entry %d (-journalctl +ours):\n%.2000s", i, diff)
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

package verify_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/archive"
	at "github.com/auditline/auditline/internal/archive/archivetest"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/verify"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

// forge builds the archive again under another key, with record 25 of web changed.
func forge(t *testing.T) *fixture {
	forged := build(t, t.TempDir(), at.Signer(t), func(e *events.Event) {
		if e.Seq == 26 {
			e.Fields[0].Value = "nothing happened"
		}
	})
	at.Must(t, forged.writer.Close())
	return forged
}

func (f *fixture) take(other *fixture, pattern string) {
	paths, err := filepath.Glob(other.path("web", "1", pattern))
	at.Must(f.t, err)
	for _, path := range paths {
		data, err := os.ReadFile(path)
		at.Must(f.t, err)
		at.Must(f.t, os.WriteFile(f.path("web", "1", filepath.Base(path)), data, 0o600))
	}
}

func (f *fixture) removeAll(pattern string) {
	paths, err := filepath.Glob(f.path(pattern))
	at.Must(f.t, err)
	f.remove(paths...)
}

// cutAfterFirstBlock cuts both files of web's last segment to its first block.
func (f *fixture) cutAfterFirstBlock(t *testing.T) {
	short := &fixture{dir: t.TempDir()}
	at.Append(t, at.Open(t, archive.Options{Dir: short.dir, Signer: f.signer}), f.blocks[5])
	f.take(short, "*")
}

func TestTamperMatrix(t *testing.T) {
	forged := forge(t)
	records := func(edit func([]codec.Record) []codec.Record) func(*testing.T, *fixture) {
		return func(t *testing.T, f *fixture) { editRecords(t, f.segment(20).Trail(), edit) }
	}
	rename := func(from, to string) func(*testing.T, *fixture) {
		return func(t *testing.T, f *fixture) { at.Must(t, os.Rename(f.path(from), f.path(to))) }
	}
	matrix := map[string]struct {
		tamper func(*testing.T, *fixture)
		want   want
	}{
		"changed record": {records(func(r []codec.Record) []codec.Record { r[5].Actor = "root"; return r }),
			want{verify.Changed, "web", 25, "20.audtrail"}},
		"changed header": {func(t *testing.T, f *fixture) {
			at.Rewrite(t, f.segment(20).Trail(), func(data []byte) []byte { data[12] = 1; return data })
		}, want{verify.Changed, "web", 20, "20.audtrail"}},
		"changed body": {func(_ *testing.T, f *fixture) { f.take(forged, "*20.bodies") },
			want{verify.Changed, "web", 25, "20.bodies"}},
		"missing bodies": {func(_ *testing.T, f *fixture) { f.remove(f.segment(20).Bodies()) },
			want{verify.Missing, "web", 20, "20.bodies"}},
		"missing records file": {func(_ *testing.T, f *fixture) { f.remove(f.segment(40).Trail()) },
			want{verify.Missing, "web", 40, "40.audtrail"}},
		"record removed": {records(func(r []codec.Record) []codec.Record { return slices.Delete(r, 3, 4) }),
			want{verify.Changed, "web", 23, "20.audtrail"}},
		"record inserted": {records(func(r []codec.Record) []codec.Record { return slices.Insert(r, 13, r[12]) }),
			want{verify.Changed, "web", 33, "20.audtrail"}},
		"record appended": {records(func(r []codec.Record) []codec.Record { return append(r, r[0]) }),
			want{verify.Changed, "web", 40, "20.audtrail"}},
		"records reordered": {records(func(r []codec.Record) []codec.Record { r[7], r[8] = r[8], r[7]; return r }),
			want{verify.Changed, "web", 27, "20.audtrail"}},
		"AUDTRAIL chain recomputed": {records(func(r []codec.Record) []codec.Record {
			r[5].Actor = "root"
			end := codec.Chain{Next: r[0].ID, Hash: r[0].PrevHash}
			for i := range r {
				at.Must(t, end.Add(&r[i]))
			}
			return r
		}), want{verify.Changed, "web", 25, "20.audtrail"}},
		"everything recomputed": {func(_ *testing.T, f *fixture) { f.take(forged, "*.audtrail"); f.take(forged, "*.bodies") },
			want{verify.Changed, "web", 20, "20.audtrail"}},
		"everything recomputed and signed by another key": {func(_ *testing.T, f *fixture) { f.take(forged, "*") },
			want{verify.Untrusted, "web", 20, "20.checkpoint"}},
		"tail cut at a frame": {func(t *testing.T, f *fixture) {
			editRecords(t, f.segment(40).Trail(), func(r []codec.Record) []codec.Record { return r[:17] })
		}, want{verify.Changed, "web", 57, "40.audtrail"}},
		"tail cut in both files": {func(t *testing.T, f *fixture) { f.cutAfterFirstBlock(t) },
			want{verify.Missing, "web", 50, "40.audtrail"}},
		"tail cut with its checkpoint": {func(t *testing.T, f *fixture) { f.cutAfterFirstBlock(t); f.remove(f.segment(40).Checkpoint()) },
			want{verify.Missing, "web", 50, "40.audtrail"}},
		"first segment missing":  {func(_ *testing.T, f *fixture) { f.removeSegment(0) }, want{verify.Missing, "web", 0, "00.audtrail"}},
		"middle segment missing": {func(_ *testing.T, f *fixture) { f.removeSegment(20) }, want{verify.Missing, "web", 20, "20.audtrail"}},
		"last segment missing":   {func(_ *testing.T, f *fixture) { f.removeSegment(40) }, want{verify.Missing, "web", 40, "40.audtrail"}},
		"last checkpoint removed": {func(_ *testing.T, f *fixture) { f.remove(f.segment(40).Checkpoint()) },
			want{verify.Missing, "web", 40, "40.checkpoint"}},
		"a log's checkpoints removed": {func(_ *testing.T, f *fixture) { f.removeAll("db/*/*.checkpoint") },
			want{verify.Missing, "db", 0, "00.checkpoint"}},
		"all checkpoints and the inventory removed": {func(_ *testing.T, f *fixture) { f.removeAll("*/*/*.checkpoint"); f.removeAll("@*") },
			want{verify.Missing, "web", 0, "00.checkpoint"}},
		"checkpoint by another key": {func(_ *testing.T, f *fixture) { f.take(forged, "*00.checkpoint") },
			want{verify.Untrusted, "web", 0, "00.checkpoint"}},
		"checkpoint of another log": {rename("db/2/00000000000000000000.checkpoint", "web/1/00000000000000000000.checkpoint"),
			want{verify.Misplaced, "web", 0, "00.checkpoint"}},
		"host renamed":    {rename("web", "mail"), want{verify.Misplaced, "mail", 0, "00.bodies"}},
		"log renamed":     {rename("web/1", "web/3"), want{verify.Misplaced, "web", 0, "3/00000000000000000000.bodies"}},
		"host hidden":     {rename("web", ".web"), want{verify.Missing, "web", 0, "00.audtrail"}},
		"segment renamed": {rename("db/2/00000000000000000000.audtrail", "db/2/0.audtrail"), want{verify.Misplaced, "db", 0, "2/0.audtrail"}},
		"log deleted":     {func(_ *testing.T, f *fixture) { f.remove(f.path("db", "2")) }, want{verify.Missing, "db", 0, "00.audtrail"}},
		"host deleted":    {func(_ *testing.T, f *fixture) { f.remove(f.path("db")) }, want{verify.Missing, "db", 0, "00.audtrail"}},
		"host and inventory deleted": {func(_ *testing.T, f *fixture) { f.remove(f.path("db"), f.path(archive.InventoryName)) },
			want{verify.Missing, "", 0, archive.InventoryName}},
		"inventory by another key": {func(t *testing.T, f *fixture) {
			at.Must(t, os.Rename(forged.copy(t).path(archive.InventoryName), f.path(archive.InventoryName)))
		}, want{verify.Untrusted, "", 0, archive.InventoryName}},
		"prune statement by another key": {func(t *testing.T, f *fixture) {
			signed, _, err := f.segment(0).ReadCheckpoint()
			at.Must(t, err)
			statement := archive.Pruned{Deployment: at.Deployment, Log: web, Head: f.blocks[2].Run.After, Checkpoint: signed}
			at.Must(t, statement.Write(f.path("web", "1"), forged.signer))
			f.removeSegment(0)
		}, want{verify.Missing, "web", 0, "00.audtrail"}},
	}
	for state, original := range map[string]*fixture{"closed": closed(t), "live": live(t)} {
		wantIntact(t, original.copy(t).verify(), 70)
		for name, test := range matrix {
			t.Run(state+"/"+name, func(t *testing.T) {
				f := original.copy(t)
				test.tamper(t, f)
				wantFinding(t, f.verify(), test.want)
				// A chainer that starts on it must not make it look intact.
				if writer, err := archive.OpenWriter(archive.Options{Dir: f.dir, Deployment: at.Deployment, Signer: f.signer}); err == nil {
					at.Must(t, writer.Close())
				}
				if f.verify().Intact() {
					t.Error("intact after a restart")
				}
			})
		}
	}
}

func TestEveryByteIsChecked(t *testing.T) {
	f := &fixture{t: t, dir: t.TempDir(), signer: at.Signer(t)}
	f.writer, f.web = at.Open(t, archive.Options{Dir: f.dir, Signer: f.signer}), at.NewChain(web.Host, web.ID)
	f.append(f.web.Next(t, 2), f.web.Next(t, 1))
	at.Must(t, f.writer.Close())
	for _, path := range at.Files(t, f.dir) {
		data, err := os.ReadFile(path)
		at.Must(t, err)
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		at.Must(t, err)
		defer file.Close()
		for i := range int64(len(data)) {
			_, err := file.WriteAt([]byte{data[i] ^ 1<<(i%8)}, i)
			at.Must(t, err)
			result := f.verify()
			if result.Intact() {
				t.Fatalf("byte %d of %s is not checked", i, path)
			}
			if filepath.Ext(path) == archive.TrailSuffix {
				_, offsets := readRecords(t, data)
				following, _ := slices.BinarySearch(offsets, i+1)
				if got := wantFinding(t, result, want{verify.Changed, "web", uint64(max(following, 1) - 1), path}); got.Offset != i {
					t.Fatalf("byte %d is reported as %v", i, got)
				}
			}
			_, err = file.WriteAt(data[i:i+1], i)
			at.Must(t, err)
		}
	}
	wantIntact(t, f.verify(), 3)
}

func TestRandomChangesAreCaught(t *testing.T) {
	f := live(t)
	// Enough records for stored heads, and for a segment that is checked in several pieces.
	for range 12 {
		f.append(f.web.Next(t, 1100))
	}
	at.Must(t, f.writer.Close())
	paths := at.Files(t, f.dir)
	testenv.Check(t, func(t *rapid.T) {
		path := rapid.SampledFrom(paths).Draw(t, "file")
		original, err := os.ReadFile(path)
		at.Must(t, err)
		defer func() { at.Must(t, os.WriteFile(path, original, 0o600)) }()
		from := rapid.IntRange(0, len(original)).Draw(t, "from")
		to := min(from+rapid.SampledFrom([]int{0, 1, 40, 1 << 30}).Draw(t, "removed"), len(original))
		changed := slices.Concat(original[:from], rapid.SliceOfN(rapid.Byte(), 0, 3).Draw(t, "inserted"), original[to:])
		if slices.Equal(changed, original) {
			at.Must(t, os.Remove(path))
		} else {
			at.Must(t, os.WriteFile(path, changed, 0o600))
		}
		if f.verify().Intact() {
			t.Fatal("not caught")
		}
	})
	wantIntact(t, f.verify(), 70+12*1100)
}

func TestRecordsAddedToAClosedArchive(t *testing.T) {
	f := closed(t)
	longer := build(t, t.TempDir(), at.Signer(t), nil)
	longer.append(longer.web.Next(t, 5))
	at.EndSegments(t, longer.writer)
	grown := f.copy(t)
	grown.take(longer, "*40.[ab]*")
	wantFinding(t, grown.verify(), want{verify.Untrusted, "web", 60, "40.audtrail"})

	added := &fixture{dir: t.TempDir()}
	at.Append(t, at.Open(t, archive.Options{Dir: added.dir}), longer.blocks[7])
	f.take(added, "*")
	wantFinding(t, f.verify(), want{verify.Misplaced, "web", 60, "60.audtrail"})
}

func TestWithoutAKey(t *testing.T) {
	forged := forge(t)
	forged.signer = nil
	wantIntact(t, forged.verify(), 70, "no --key was given", "without a key")
	forged.removeSegment(20)
	wantFinding(t, forged.verify(), want{verify.Missing, "web", 20, "20.audtrail"})

	unsigned := build(t, t.TempDir(), nil, nil)
	wantIntact(t, unsigned.verify(), 70)
	wantFinding(t, unsigned.run(verify.Options{Keys: at.Signer(t).Keys()}), want{verify.Untrusted, "", 0, archive.InventoryName})
}

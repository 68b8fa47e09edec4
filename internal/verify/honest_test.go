package verify_test

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/archive"
	at "github.com/auditline/auditline/internal/archive/archivetest"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/verify"
	"github.com/auditline/auditline/pkg/events"
)

func TestUnsignedAndTornTailsAreNoAlarm(t *testing.T) {
	f := live(t)
	f.append(f.web.Next(t, 7), f.web.Next(t, 5))
	wantIntact(t, f.verify(), 82, "unsigned tail: 12 records")
	at.Rewrite(t, f.segment(40).Trail(), func(data []byte) []byte { return data[:len(data)-9] })
	wantIntact(t, f.verify(), 77, "unsigned tail: 7 records", "torn tail")
}

// A power cut keeps what was committed, and any beginning of each file's later
// bytes, perhaps followed by zeros. The inventory may be one commit behind.
func TestNoAlarmAfterCrashes(t *testing.T) {
	// The power cuts are made by hand, so real syncs would only cost time.
	if info, err := os.Stat("/dev/shm"); err == nil && info.IsDir() {
		t.Setenv("TMPDIR", "/dev/shm")
	}
	signer, root := at.Signer(t), t.TempDir()
	testenv.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(root, "")
		at.Must(t, err)
		f := &fixture{t: t, dir: dir, signer: signer, web: at.NewChain(web.Host, web.ID)}
		options := archive.Options{Dir: dir, Signer: signer, SegmentSize: rapid.Int64Range(1, 4000).Draw(t, "segment size")}
		for range 2 {
			f.writer = at.Open(t, options)
			at.Append(t, f.writer, f.blocks...)
			inventory, err := os.ReadFile(f.path(archive.InventoryName))
			at.Must(t, err)
			grow := func() {
				for range rapid.IntRange(0, 3).Draw(t, "blocks") {
					f.append(f.web.Next(t, rapid.IntRange(1, 4).Draw(t, "records")))
				}
			}
			grow()
			at.Must(t, f.writer.Commit())
			committed, sizes := f.web.Head.Next, map[string]int{}
			for _, path := range at.Files(t, dir) {
				data, _ := os.ReadFile(path)
				sizes[path] = len(data)
			}
			grow()
			powerCut(t, dir, sizes)
			if rapid.Bool().Draw(t, "old inventory") {
				at.Must(t, os.WriteFile(f.path(archive.InventoryName), inventory, 0o600))
			}
			if result := f.verify(); !result.Intact() || result.Records < committed {
				t.Fatalf("with %d committed:\n%s", committed, text(t, result))
			}
		}
		f.writer = at.Open(t, options)
		confirmed, _ := f.writer.Committed(web)
		wantIntact(t, f.verify(), confirmed.Next)
		at.Append(t, f.writer, f.blocks...)
		at.Must(t, f.writer.Close())
		result := f.verify()
		if wantIntact(t, result, f.web.Head.Next); strings.Contains(text(t, result), "tail") {
			t.Fatalf("after a clean stop:\n%s", text(t, result))
		}
	})
}

func powerCut(t *rapid.T, dir string, synced map[string]int) {
	for _, path := range at.Files(t, dir) {
		at.Rewrite(t, path, func(data []byte) []byte {
			if len(data) == synced[path] || rapid.Bool().Draw(t, "whole") {
				return data
			}
			kept := rapid.IntRange(synced[path], len(data)).Draw(t, "kept")
			if clear(data[kept:]); rapid.Bool().Draw(t, "zeros") {
				return data
			}
			return data[:kept]
		})
		if synced[path] == 0 && rapid.IntRange(0, 5).Draw(t, "name lost") == 5 {
			at.Must(t, os.Remove(path))
		}
	}
}

func TestNoAlarmWhileWritersWork(t *testing.T) {
	dir, signer, c := t.TempDir(), at.Signer(t), at.NewChain(web.Host, web.ID)
	var blocks []archive.Block
	for range 240 {
		blocks = append(blocks, c.Next(t, 3))
	}
	at.Must(t, at.Open(t, archive.Options{Dir: dir, Signer: signer}).Close())
	ctx, done := context.WithCancel(t.Context())
	var writers errgroup.Group
	writers.Go(func() error {
		defer done()
		// The log moves between two volumes, whose writers stop and start.
		for turn, part := range slices.Collect(slices.Chunk(blocks, 30)) {
			w, err := archive.OpenWriter(archive.Options{
				Dir: filepath.Join(dir, []string{"", "@2"}[turn%2]), Deployment: at.Deployment, Signer: signer, SegmentSize: 5000,
			})
			for i := 0; i < len(part) && err == nil; i++ {
				if err = w.Append(&part[i].Run, part[i].Span); err == nil && i%4 == 0 {
					err = w.Commit()
				}
			}
			if err == nil {
				err = w.Close()
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	f := &fixture{t: t, dir: dir, signer: signer}
	for ctx.Err() == nil {
		if result := f.verify(); !result.Intact() {
			t.Error(text(t, result))
			break
		}
	}
	at.Must(t, writers.Wait())
	wantIntact(t, f.verify(), 720)
}

// twoVolumes has web's records 0-19 and 30-39 in one folder, and 10-29 in another.
func twoVolumes(t *testing.T, edit func(*events.Event)) (f *fixture, other string) {
	f, other = &fixture{t: t, dir: t.TempDir(), signer: at.Signer(t)}, t.TempDir()
	a, b := at.Open(t, archive.Options{Dir: f.dir, Signer: f.signer}), at.Open(t, archive.Options{Dir: other, Signer: f.signer})
	ca, cb := at.NewChain(web.Host, web.ID), at.NewChain(web.Host, web.ID)
	at.Append(t, a, ca.Next(t, 20))
	ca.Next(t, 10)
	at.Append(t, a, ca.Next(t, 10))
	cb.Next(t, 10)
	cb.Edit = edit
	at.Append(t, b, cb.Next(t, 20))
	a.SetSiblings([]string{b.Volume()})
	b.SetSiblings([]string{a.Volume()})
	at.Must(t, a.Close())
	at.Must(t, b.Close())
	return f, other
}

func TestSeveralVolumes(t *testing.T) {
	f, other := twoVolumes(t, nil)
	wantIntact(t, f.run(verify.Options{Paths: []string{other, f.dir, f.dir}}), 40)
	wantFinding(t, f.verify(), want{verify.Missing, "", 0, archive.InventoryName})
	wantFinding(t, f.verify(), want{verify.Missing, "web", 20, "20.audtrail"})
	wantIntact(t, f.run(verify.Options{Partial: true}), 30, "records 20 to 29", "was not given")
	at.Must(t, os.CopyFS(f.path("@2"), os.DirFS(other)))
	wantIntact(t, f.verify(), 40)
	wantIntact(t, f.run(verify.Options{Paths: []string{f.path("web")}}), 40)

	f, other = twoVolumes(t, func(e *events.Event) { e.Action = "start" })
	wantFinding(t, f.run(verify.Options{Paths: []string{f.dir, other}}), want{verify.Forked, "web", 20, ".audtrail"})
}

func TestKeysRotate(t *testing.T) {
	f, next := closed(t), at.Signer(t)
	f.writer = at.Open(t, archive.Options{Dir: f.dir, Signer: next, Trusted: f.signer.Keys()})
	f.append(f.web.Next(t, 5))
	at.Must(t, f.writer.Close())
	wantIntact(t, f.run(verify.Options{Keys: slices.Concat(f.signer.Keys(), next.Keys(), next.Keys())}), 75)
	wantFinding(t, f.verify(), want{verify.Untrusted, "web", 60, "60.checkpoint"})
}

func TestPartsOfAnArchive(t *testing.T) {
	up := t.TempDir()
	f := build(t, filepath.Join(up, "archive"), at.Signer(t), nil)
	at.Must(t, f.writer.Close())
	only := func(path string) *verify.Result { return f.run(verify.Options{Paths: []string{path}}) }
	wantIntact(t, only(up), 70)
	wantIntact(t, only(f.path("db")), 10)
	wantIntact(t, only(f.path("web", "1")), 60)
	wantIntact(t, only(f.segment(20).Trail()), 20, "by itself")

	elsewhere := f.copy(t)
	at.Must(t, os.Rename(elsewhere.segment(20).Trail(), elsewhere.path("x.audtrail")))
	at.Must(t, os.Rename(elsewhere.segment(20).Bodies(), elsewhere.path("x.bodies")))
	wantFinding(t, only(elsewhere.path("x.audtrail")), want{verify.Missing, "web", 20, "x.checkpoint"})
	at.Must(t, os.Rename(elsewhere.segment(20).Checkpoint(), elsewhere.path("x.checkpoint")))
	wantIntact(t, only(elsewhere.path("x.audtrail")), 20)

	f.remove(f.segment(20).Bodies())
	wantIntact(t, only(f.path("db")), 10)
	wantFinding(t, only(f.segment(20).Trail()), want{verify.Missing, "web", 20, "20.bodies"})
	if _, err := verify.Run(t.Context(), verify.Options{Paths: []string{t.TempDir()}}); err == nil {
		t.Error("an empty folder was checked")
	}
}

func TestAnOlderArchiveShowsAgainstSavedCheckpoints(t *testing.T) {
	f := closed(t)
	older := f.copy(t)
	save := func() verify.Options {
		path := filepath.Join(t.TempDir(), "saved")
		// As a mail program would pass it on.
		at.Must(t, os.WriteFile(path, []byte("\ufeff"+strings.ReplaceAll(string(f.verify().Checkpoints()), "\n", "\r\n")), 0o600))
		anchors, err := verify.LoadSaved(path, f.signer.Keys())
		at.Must(t, err)
		if _, err := verify.LoadSaved(path, at.Signer(t).Keys()); err == nil {
			t.Error("another key's checkpoints were loaded")
		}
		return verify.Options{Anchors: anchors}
	}
	f.writer = at.Open(t, archive.Options{Dir: f.dir, Signer: f.signer})
	before := f.web.Head.Clone()
	f.append(f.web.Next(t, 5), at.NewChain("new", 3).Next(t, 1))
	at.Must(t, f.writer.Commit())
	since := save()
	f.append(f.web.Next(t, 5))
	wantIntact(t, f.run(since), 81, "extends 3 of the 3 checkpoints")

	wantIntact(t, older.verify(), 70, "an older copy")
	wantFinding(t, older.run(since), want{verify.RolledBack, "web", 60, "40.audtrail"})
	wantFinding(t, older.run(since), want{verify.RolledBack, "new", 0, "saved"})

	// Not even the key's holder can then write another history.
	other := &at.Chain{Log: web, Head: before, Edit: func(e *events.Event) { e.Actor = "nobody" }}
	at.Append(t, at.Open(t, archive.Options{Dir: older.dir, Signer: f.signer}), other.Next(t, 20))
	wantFinding(t, older.run(since), want{verify.Forked, "web", 64, "60.audtrail"})
}

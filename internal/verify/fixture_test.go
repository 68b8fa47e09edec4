package verify_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/archive"
	at "github.com/auditline/auditline/internal/archive/archivetest"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/verify"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

var (
	web = events.Log{Host: "web", ID: 1}
	db  = events.Log{Host: "db", ID: 2}
)

// fixture is a volume with 60 records of web, in three segments of two blocks, and 10 of db.
type fixture struct {
	t      at.TB
	dir    string
	signer *checkpoint.Signer
	writer *archive.Writer
	web    *at.Chain
	blocks []archive.Block
}

func build(t at.TB, dir string, signer *checkpoint.Signer, edit func(*events.Event)) *fixture {
	t.Helper()
	f := &fixture{t: t, dir: dir, signer: signer, web: at.NewChain(web.Host, web.ID)}
	f.writer, f.web.Edit = at.Open(t, archive.Options{Dir: dir, Signer: signer}), edit
	f.append(at.NewChain(db.Host, db.ID).Next(t, 10))
	for range 3 {
		at.EndSegments(t, f.writer)
		f.append(f.web.Next(t, 10), f.web.Next(t, 10))
	}
	at.Must(t, f.writer.Commit())
	return f
}

func live(t *testing.T) *fixture { return build(t, t.TempDir(), at.Signer(t), nil) }

func closed(t *testing.T) *fixture {
	f := live(t)
	at.Must(t, f.writer.Close())
	return f
}

func (f *fixture) append(blocks ...archive.Block) {
	at.Append(f.t, f.writer, blocks...)
	f.blocks = append(f.blocks, blocks...)
}

// copy returns the same volume in another folder, with no writer.
func (f *fixture) copy(t *testing.T) *fixture {
	copied := &fixture{t: t, dir: t.TempDir(), signer: f.signer, blocks: f.blocks}
	at.Must(t, os.CopyFS(copied.dir, os.DirFS(f.dir)))
	return copied
}

func (f *fixture) segment(first uint64) archive.Segment { return at.Segment(f.dir, web, first) }
func (f *fixture) path(parts ...string) string          { return filepath.Join(f.dir, filepath.Join(parts...)) }

func (f *fixture) remove(paths ...string) {
	for _, path := range paths {
		at.Must(f.t, os.RemoveAll(path))
	}
}

func (f *fixture) removeSegment(first uint64) {
	s := f.segment(first)
	f.remove(s.Trail(), s.Bodies(), s.Checkpoint())
}

func (f *fixture) run(options verify.Options) *verify.Result {
	f.t.Helper()
	if options.Paths == nil {
		options.Paths = []string{f.dir}
	}
	if options.Keys == nil {
		options.Keys = f.signer.Keys()
	}
	result, err := verify.Run(context.Background(), options)
	at.Must(f.t, err)
	return result
}

func (f *fixture) verify() *verify.Result {
	f.t.Helper()
	return f.run(verify.Options{})
}

// editRecords rewrites an AUDTRAIL file record by record.
func editRecords(t at.TB, path string, edit func([]codec.Record) []codec.Record) {
	at.Rewrite(t, path, func(data []byte) []byte {
		records, _ := readRecords(t, data)
		out := codec.AppendHeader(nil)
		for _, record := range edit(records) {
			var err error
			out, err = codec.AppendFrame(out, &record)
			at.Must(t, err)
		}
		return out
	})
}

func readRecords(t at.TB, data []byte) (records []codec.Record, offsets []int64) {
	reader, err := codec.NewReader(bytes.NewReader(data))
	at.Must(t, err)
	for {
		record, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return records, offsets
		}
		at.Must(t, err)
		records, offsets = append(records, record), append(offsets, reader.Offset())
	}
}

func text(t at.TB, result *verify.Result) string {
	var out strings.Builder
	at.Must(t, result.WriteText(&out))
	return out.String()
}

func wantIntact(t at.TB, result *verify.Result, records uint64, says ...string) {
	t.Helper()
	if !result.Intact() || result.Records != records {
		t.Fatalf("want %d intact records, got:\n%s", records, text(t, result))
	}
	wantSays(t, result, says...)
}

func wantSays(t at.TB, result *verify.Result, says ...string) {
	t.Helper()
	for _, want := range says {
		if got := text(t, result); !strings.Contains(got, want) {
			t.Errorf("the report lacks %q:\n%s", want, got)
		}
	}
}

// want describes a finding by its host, record, and the end of its file's name.
type want struct {
	problem verify.Problem
	host    string
	record  uint64
	file    string
}

func wantFinding(t at.TB, result *verify.Result, w want) verify.Finding {
	t.Helper()
	for _, f := range result.Findings {
		if f.Problem == w.problem && f.Host == w.host && f.Record == w.record && strings.HasSuffix(f.File, w.file) {
			return f
		}
	}
	t.Fatalf("want %+v, got %+v", w, result.Findings)
	return verify.Finding{}
}

package input

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/auditline/auditline/internal/rules"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/flowrecord"
)

const (
	fezLine   = `{"actor":"zoë","target_host":"h","operation":"stop","unit":"u","result":"ok"}` + "\n"
	fezFields = "MESSAGE=m\nFEZ_ACTOR=zoë\nFEZ_TARGET_HOST=h\nFEZ_OPERATION=stop\nFEZ_UNIT=u\nFEZ_RESULT=ok\n\n"
	fezObject = `{"MESSAGE":"\"target_host\": x","FEZ_ACTOR":"zoë","FEZ_TARGET_HOST":"h","FEZ_OPERATION":"stop","FEZ_UNIT":"u","FEZ_RESULT":"ok"}` + "\n"
	meaning   = "zoë stop h/u"
)

type result struct{ seen, problems, notes []string }

func read(t testing.TB, paths ...string) (r result) {
	set, err := rules.Load()
	rig.Must(t, err)
	problem := func(err error) { r.problems = append(r.problems, err.Error()) }
	inputs := Find(t.Context(), paths, Options{Rules: set, Problem: problem, Note: func(text string) { r.notes = append(r.notes, text) }})
	defer inputs.Close()
	for _, source := range inputs.Sources {
		rig.Must(t, source.Read(t.Context(), Visitor{Problem: problem, Item: func(item *Item) error {
			e := item.Event()
			r.seen = append(r.seen, fmt.Sprint(e.Actor, " ", e.Action, " ", e.Target))
			return nil
		}}))
	}
	return r
}

func (r result) want(t *testing.T, seen int, problems ...string) {
	t.Helper()
	if !slices.Equal(r.seen, slices.Repeat([]string{meaning}, seen)) || !slices.EqualFunc(r.problems, problems, strings.Contains) {
		t.Errorf("got %q with problems %q, want %d with %q", r.seen, r.problems, seen, problems)
	}
}

func save(t testing.TB, dir, name, content string) string {
	path := filepath.Join(dir, name)
	rig.Must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	rig.Must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func gzipped(t testing.TB, content string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	fmt.Fprint(w, content)
	rig.Must(t, w.Close())
	return out.String()
}

// binarySamples each hold two entries.
func binarySamples(t testing.TB) (trail, records string) {
	var c codec.Chain
	var out bytes.Buffer
	var fields []flowrecord.Field
	for _, name := range []string{"user", "action", "path"} {
		fields = append(fields, flowrecord.Field{Type: flowrecord.TypeString, Name: name})
	}
	descriptor, err := flowrecord.NewDescriptor("test/change", fields...)
	rig.Must(t, err)
	data, w := codec.AppendHeader(nil), flowrecord.NewWriter(&out)
	for range 2 {
		record := codec.Record{Actor: "zoë", Action: "stop", Target: "h/u"}
		rig.Must(t, c.Add(&record))
		data, _ = codec.AppendFrame(data, &record)
		values := []flowrecord.Value{flowrecord.String("zoë"), flowrecord.String("stop"), flowrecord.String("h/u")}
		rig.Must(t, w.Write(&flowrecord.Record{Descriptor: descriptor, Values: values}))
	}
	rig.Must(t, w.Flush())
	return string(data), out.String()
}

func TestEveryFormatHoweverItIsSaved(t *testing.T) {
	trail, records := binarySamples(t)
	contents := []string{trail, records}
	for _, text := range []string{fezLine, fezFields, fezObject} {
		text += text
		wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
		contents = append(contents, text, "\ufeff"+text, "\n\n"+text+"\n", wide)
	}
	for _, content := range contents {
		for _, content := range []string{content, gzipped(t, content)} {
			read(t, save(t, t.TempDir(), "misleading.txt", content)).want(t, 2)
			read(t, pipe(t, content, true)).want(t, 2)
		}
	}
}

// pipe returns the path of a FIFO that gives content, and then ends or stays open.
func pipe(t *testing.T, content string, ends bool) string {
	path := filepath.Join(t.TempDir(), "fifo")
	rig.Must(t, syscall.Mkfifo(path, 0o600))
	go func() {
		if w, err := os.OpenFile(path, os.O_WRONLY, 0); err == nil {
			defer w.Close()
			if fmt.Fprint(w, content); !ends {
				<-t.Context().Done()
			}
		}
	}()
	return path
}

func TestAnOpenPipeIsReadAtOnceAndCanBeLeft(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	problem := func(err error) { t.Error(err) }
	inputs := Find(ctx, []string{pipe(t, fezLine, false)}, Options{Problem: problem})
	defer inputs.Close()
	err := inputs.Sources[0].Read(ctx, Visitor{Problem: problem, Item: func(*Item) error { cancel(); return nil }})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestProblemsNameTheirPlace(t *testing.T) {
	trail, records := binarySamples(t)
	packed := gzipped(t, fezLine)
	for _, c := range []struct {
		content string
		seen    int
		problem string
	}{
		{"a title\n" + fezLine, 1, "f:1: "},
		{fezLine + "\n" + fezLine[:20], 1, "f:3: the file ends within this line"},
		{fezObject + "{\n" + fezObject, 2, "f:2: "},
		{fezObject + `{"other":"thing"}`, 1, "f:2: not a journal entry"},
		{fezFields + "__REALTIME_TIMESTAMP=x\n\n" + fezFields, 2, "f:8: "},
		{packed[:len(packed)-3], 1, "gzip data is truncated"},
		{trail[:len(trail)-1], 1, "truncated"},
		{trail[:5], 0, "truncated"},
		{records[:len(records)-1], 1, "truncated"},
		{"LPKSHHRH", 0, "/f: "},
		{"[\n" + fezLine + "]", 0, "jq -c"},
		{strings.Repeat("\x00", 257) + "ustar\x00\n" + fezLine, 0, "zip or tar"},
		{"#!/bin/sh\nMESSAGE=hello\n", 0, "not a format"},
		{"PK\x03\x04 and so on", 0, "zip or tar"},
		{"Dec 21 05:00:00 host sshd[1]: hello\n", 0, "not a format"},
	} {
		read(t, save(t, t.TempDir(), "f", c.content)).want(t, c.seen, c.problem)
	}
	read(t, save(t, t.TempDir(), "f", "\n")).want(t, 0)
	read(t, filepath.Join(t.TempDir(), "absent")).want(t, 0, "absent: no such file")
}

func TestFolders(t *testing.T) {
	dir := t.TempDir()
	_, records := binarySamples(t)
	save(t, dir, "README", "hello")
	read(t, dir).want(t, 0, "no file in this folder")
	save(t, dir, "2026/01/a.records.gz", gzipped(t, records))
	save(t, dir, "b.records.partial", records[:len(records)-1])
	save(t, dir, "b.records.gz.tmp", gzipped(t, records))
	save(t, dir, ".hidden/c", fezLine)
	save(t, dir, "system.journal~", strings.Repeat("\x00", 300))
	rig.Must(t, syscall.Mkfifo(filepath.Join(dir, "fifo"), 0o600))
	r := read(t, dir)
	if r.want(t, 3, "system.journal~: not a format"); len(r.notes) != 1 || !strings.Contains(r.notes[0], "skipped: 2") {
		t.Errorf("notes are %q", r.notes)
	}
}

func TestArchives(t *testing.T) {
	site, e := rig.Start(t), events.Event{Actor: "zoë", Action: "stop", Target: "h/u"}
	site.Collect(t, events.Log{Host: "h", ID: 1}, e, e)
	site.AwaitArchived(t)
	site.First.Stop()
	dir := t.TempDir()
	for _, volume := range []string{"a", "b"} {
		rig.Must(t, os.CopyFS(filepath.Join(dir, volume), os.DirFS(site.ArchiveDir)))
	}
	r := read(t, dir)
	if r.want(t, 2); len(r.notes) > 0 {
		t.Errorf("notes are %q", r.notes)
	}
	trails, _ := filepath.Glob(filepath.Join(dir, "a/h/*/*.audtrail"))
	data, err := os.ReadFile(trails[0])
	rig.Must(t, err)
	if r := read(t, save(t, t.TempDir(), "alone", string(data))); len(r.seen) != 2 || !strings.HasPrefix(r.seen[0], meaning+"#sha256:") {
		t.Errorf("without bodies: %q", r)
	}
	save(t, "/", trails[0], strings.Replace(string(data), "stop", "skip", 1))
	if r := read(t, trails[0]); len(r.seen) != 2 || !strings.Contains(r.seen[0], "skip") || len(r.problems) != 1 {
		t.Errorf("altered: %q", r)
	}
}

func FuzzRead(f *testing.F) {
	trail, records := binarySamples(f)
	for _, seed := range []string{trail, records, fezLine, fezFields, fezObject, gzipped(f, fezLine)} {
		f.Add(seed)
	}
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, content string) {
		r := read(t, save(t, dir, "f", content))
		for _, problem := range r.problems {
			if !strings.Contains(problem, dir) {
				t.Fatalf("%q does not name the file", problem)
			}
		}
	})
}

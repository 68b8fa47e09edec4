package recordfiles

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

const sampleVolume = "0123456789abcdef"

var (
	sampleState = state{sampleVolume, 3, 41, idSets{web: {{First: 0, Last: 99}, {First: 200, Last: 200}}, odd: upTo(5)}}
	sampleNotes = slices.Concat(note{sampleVolume, 42, 3, 41, 900, 1800}.encode(), note{sampleVolume, 41, 3, 40, 0, 900}.encode())
)

func TestGoldenFolderOpens(t *testing.T) {
	dir := t.TempDir()
	for name, path := range map[string]string{
		stateName: golden(t, "state-v1", sampleState.encode()),
		noteName:  golden(t, "commit-v1", sampleNotes),
	} {
		data, err := os.ReadFile(path)
		must(t, err)
		must(t, os.WriteFile(filepath.Join(dir, name), data, fileMode))
	}
	w := start(t, Options{Dir: dir}, 0, false)
	same(t, w.Volume(), sampleVolume)
	same(t, w.Held(), ids(sampleState.held))
	same(t, prepare(t, w), 42)
}

func TestLaterVersionsAreRefused(t *testing.T) {
	_, err := parseState(bytes.Replace(sampleState.encode(), []byte("files 1"), []byte("files 2"), 1))
	wantError(t, err, "upgrade auditline")
	_, err = parseNotes(bytes.Replace(sampleNotes, []byte("record commit 1"), []byte("record commit 2"), 1))
	wantError(t, err, "upgrade auditline")
}

func TestAnyChangeToTheStateIsNoticed(t *testing.T) {
	data := sampleState.encode()
	for i := range data {
		changed := bytes.Clone(data)
		changed[i] ^= 1
		for _, bad := range [][]byte{changed, data[:i]} {
			if _, err := parseState(bad); err == nil {
				t.Fatalf("accepted %q", bad)
			}
		}
	}
}

func TestStateRoundTrip(t *testing.T) {
	testenv.Check(t, func(rt *rapid.T) {
		want := state{sampleVolume, rapid.Uint64().Draw(rt, "finished"), rapid.Uint64().Draw(rt, "commit"), idSets{}}
		for _, host := range rapid.SliceOf(rapid.SliceOfN(rapid.Byte(), 1, 9)).Draw(rt, "hosts") {
			for id := range rapid.Uint64Range(1, 3*rangesPerLine).Draw(rt, "ranges") {
				want.held.add(events.Log{Host: string(host), ID: 1}, events.Range{First: 3 * id, Last: 3*id + id%2})
			}
		}
		got, err := parseState(want.encode())
		if err != nil || !bytes.Equal(got.encode(), want.encode()) || len(got.held) != len(want.held) {
			rt.Fatalf("read back %v, %v", got, err)
		}
	})
}

func FuzzState(f *testing.F) {
	data := sampleState.encode()
	f.Add(data[:len(data)-len(checksumLine(nil))])
	f.Fuzz(func(t *testing.T, body []byte) {
		if s, err := parseState(append(slices.Clip(body), checksumLine(body)...)); err == nil {
			again, err := parseState(s.encode())
			must(t, err)
			same(t, again.held, s.held)
		}
	})
}

func FuzzNotes(f *testing.F) {
	f.Add(sampleNotes)
	f.Fuzz(func(t *testing.T, data []byte) {
		if n, err := parseNotes(data); err == nil && !bytes.Contains(data, n.encode()) {
			t.Fatalf("invented %+v", n)
		}
	})
}

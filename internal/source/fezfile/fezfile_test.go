package fezfile

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/sourcetest"
	"github.com/auditline/auditline/pkg/fez"
)

// scene is a folder with a writer, a rotator and a follower.
type scene struct {
	*testing.T
	path    string
	sink    sourcetest.Sink
	written int
	stop    func()
	// story goes into failures.
	story string
}

func newScene(t *testing.T) *scene {
	return &scene{T: t, path: filepath.Join(t.TempDir(), "audit.jsonl")}
}

func (s *scene) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *scene) start() {
	s.stop = sourcetest.Background(s, func(ctx context.Context) error {
		return Run(ctx, Options{Path: s.path, Poll: time.Millisecond}, &s.sink)
	})
	testenv.Eventually(s, func() error {
		if s.sink.Position("fez:"+s.path) == nil {
			return errors.New("no position yet")
		}
		return nil
	})
}

// lines returns the next records, which are numbered by their correlation ids.
func (s *scene) lines(count int) string {
	var text []byte
	for range count {
		record := fez.Record{
			Context: fez.Context{Actor: "deploy", TargetHost: "web-1", Operation: "stop", Unit: "nginx.service", CorrelationID: strconv.Itoa(s.written)},
			Result:  fez.OK, Time: time.UnixMilli(1767571200000 + int64(s.written)),
		}
		text = append(record.AppendJSON(text), '\n')
		s.written++
	}
	return string(text)
}

func (s *scene) appendTo(path, text string) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	s.must(err)
	_, err = file.WriteString(text)
	s.must(errors.Join(err, file.Close()))
}

func (s *scene) write(count int) { s.appendTo(s.path, s.lines(count)) }

// rotate does as logrotate: it shifts the old files, and then makes number 1.
func (s *scene) rotate(copyTruncate, compress bool) {
	old, _ := filepath.Glob(s.path + ".*")
	for n := len(old); n > 0; n-- {
		for _, suffix := range []string{"", ".gz"} {
			_ = os.Rename(fmt.Sprint(s.path, ".", n, suffix), fmt.Sprint(s.path, ".", n+1, suffix))
		}
	}
	content, err := os.ReadFile(s.path)
	s.must(err)
	if copyTruncate {
		s.must(errors.Join(os.WriteFile(s.path+".1", content, 0o600), os.Truncate(s.path, 0)))
	} else {
		s.must(errors.Join(os.Rename(s.path, s.path+".1"), os.WriteFile(s.path, nil, 0o600)))
	}
	if compress {
		s.must(errors.Join(os.WriteFile(s.path+".1.gz", gzipped(content), 0o600), os.Remove(s.path+".1")))
	}
}

func gzipped(content []byte) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write(content)
	_ = w.Close()
	return packed.Bytes()
}

// want writes one more record, and checks that all from first on came once and in order.
func (s *scene) want(first int, reasons ...string) {
	s.Helper()
	s.write(1)
	var got []string
	testenv.Eventually(s, func() error {
		if got = sourcetest.Values(s.sink.Entries(), fez.FieldCorrelationID); !slices.Contains(got, strconv.Itoa(s.written-1)) {
			return fmt.Errorf("%d entries and not the last; losses %v", len(got), s.sink.Losses())
		}
		return nil
	})
	for i, id := range got {
		if id != strconv.Itoa(first+i) {
			s.Fatalf("entry %d of %d is record %s, want %d; losses %v; %s", i, len(got), id, first+i, s.sink.Losses(), s.story)
		}
	}
	if losses := s.sink.Losses(); !slices.EqualFunc(losses, reasons, func(l source.Loss, reason string) bool { return l.Reason == reason }) {
		s.Fatalf("losses %v, want %v; %s", losses, reasons, s.story)
	}
}

func TestRecordKeepsItsTimeAndFields(t *testing.T) {
	s := newScene(t)
	s.start()
	s.want(0)
	entry := s.sink.Entries()[0]
	if entry.Time != 1767571200000*1e6 || sourcetest.Value(entry, "MESSAGE") != "fez stop nginx.service on web-1: ok" {
		t.Errorf("entry: %v", entry)
	}
}

func TestEachRecordOnceThroughRotationsAndRestarts(t *testing.T) {
	testenv.Check(t, func(r *rapid.T) {
		s, running := newScene(t), true
		s.start()
		defer func() { s.stop() }()
		s.write(1)
		steps := rapid.SliceOfN(rapid.IntRange(0, 9), 1, 14).Draw(r, "steps")
		s.story = fmt.Sprint("steps ", steps)
		for _, step := range steps {
			switch {
			case step < 4:
				s.rotate(step&1 != 0, step&2 != 0)
			case step < 7:
				s.write([]int{1, 3, 500}[step-4])
			case step == 7 && running:
				s.want(0)
			case running:
				s.stop()
				running = false
			default:
				s.start()
				running = true
			}
		}
		if !running {
			s.start()
		}
		s.want(0)
	})
}

func TestFilesRotatedBeforeTheFirstStartAreLeft(t *testing.T) {
	const old = maxFinished + 10
	s := newScene(t)
	for n := old; n > 0; n-- {
		path := fmt.Sprint(s.path, ".", n)
		s.appendTo(path, s.lines(1))
		s.must(os.Chtimes(path, time.Time{}, time.Now().AddDate(0, 0, -n)))
	}
	s.write(2)
	s.start()
	s.want(old)
	s.rotate(false, true)
	s.want(old)
	if size := len(s.sink.Position("fez:" + s.path)); size > 4096 {
		t.Errorf("the position has %d bytes", size)
	}
}

func TestWriterThatKeepsTheRenamedFileOpen(t *testing.T) {
	s := newScene(t)
	s.start()
	s.want(0)
	s.rotate(false, false)
	for range 3 {
		s.appendTo(s.path+".1", s.lines(1))
		s.sink.Await(t, s.written)
	}
	s.want(0)
}

func TestWriterThatDoesNotAppendLeavesAHole(t *testing.T) {
	s := newScene(t)
	s.start()
	s.want(0)
	s.stop()
	s.rotate(true, false)
	s.must(os.Truncate(s.path, 2*fez.MaxLineSize))
	s.start()
	s.want(0)
}

func TestFileSavedByAnEditorIsNotReadAgain(t *testing.T) {
	s := newScene(t)
	s.start()
	s.want(0)
	content, err := os.ReadFile(s.path)
	s.must(errors.Join(err, os.WriteFile(s.path+"~", content, 0o600), os.Rename(s.path+"~", s.path)))
	s.want(0)
}

func TestFileRemovedWhileAwayIsALoss(t *testing.T) {
	s := newScene(t)
	s.start()
	s.want(0)
	s.stop()
	s.must(os.Remove(s.path))
	s.start()
	s.want(0, source.LossVacuumed)
}

func TestDamagedCompressedFileGivesWhatItHolds(t *testing.T) {
	s := newScene(t)
	s.start()
	s.stop()
	packed := gzipped([]byte(s.lines(1000)))
	s.appendTo(s.path+".1.gz", string(packed[:len(packed)-4]))
	s.start()
	s.want(0, source.LossUnreadable)
}

func TestUntidyAndBadLines(t *testing.T) {
	s := newScene(t)
	long := strings.Replace(s.lines(1), `"result"`, `"error":"`+strings.Repeat("e", 1<<20)+`","result"`, 1)
	s.appendTo(s.path, "\ufeff\r\n"+long+strings.ReplaceAll(s.lines(2), "\n", "\r\n\r\n")+"not json\n{}\n"+s.lines(1)+
		strings.Repeat("x", 2*fez.MaxLineSize)+"\n"+strings.TrimSpace(s.lines(1)))
	s.start()
	s.sink.Await(t, s.written)
	split := s.lines(1)
	s.appendTo(s.path, "\n"+split[:40])
	s.stop()
	s.start()
	s.appendTo(s.path, split[40:])
	s.want(0, source.LossUnreadable, source.LossUnreadable)
	losses := s.sink.Losses()
	if losses[0].Count != 2 || !strings.Contains(losses[0].Detail, "line 7: the line is not JSON") ||
		losses[1].Count != 1 || !strings.Contains(losses[1].Detail, "line 10: the line has") {
		t.Errorf("losses: %v", losses)
	}
}

func TestUnfinishedLineOfARotatedFileIsALoss(t *testing.T) {
	s := newScene(t)
	s.start()
	s.want(0)
	s.appendTo(s.path, `{"actor":"cut`)
	s.rotate(false, false)
	s.want(0, source.LossUnreadable)
}

func TestErrorsThatEndRun(t *testing.T) {
	s := newScene(t)
	s.must(syscall.Mkfifo(s.path+"-fifo", 0o600))
	s.write(1)
	for name, position := range map[string]string{"-newer": `{"version":2}`, "-damaged": `{"vers`} {
		s.must(s.sink.Take(t.Context(), source.Delivery{Source: "fez:" + s.path + name, Position: []byte(position)}))
	}
	s.sink.Before = func(d source.Delivery) error {
		if len(d.Entries) > 0 {
			return errors.New("sink is broken")
		}
		return nil
	}
	for suffix, want := range map[string]string{"-fifo": "not a regular file", "-newer": "upgrade", "-damaged": "is damaged", "": "sink is broken"} {
		if err := Run(t.Context(), Options{Path: s.path + suffix}, &s.sink); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", suffix, err, want)
		}
	}
}

func TestPositionOfVersion1IsResumed(t *testing.T) {
	s := newScene(t)
	stored, err := os.ReadFile("testdata/position-v1.json")
	s.must(errors.Join(err, s.sink.Take(t.Context(), source.Delivery{Source: "fez:" + s.path, Position: stored})))
	s.write(2)
	s.rotate(false, true)
	s.write(5)
	s.rotate(false, false)
	s.start()
	s.want(5)
}

func FuzzDecodePosition(f *testing.F) {
	f.Add([]byte(`{"version":1,"file":2,"offset":3,"tail":4,"finished":[{"file":5,"modified":6}]}`))
	f.Fuzz(func(t *testing.T, stored []byte) {
		if p, err := decodePosition(stored); err == nil {
			if again, err := decodePosition(p.encode()); err != nil || !bytes.Equal(again.encode(), p.encode()) {
				t.Fatalf("%+v became %+v: %v", p, again, err)
			}
		}
	})
}

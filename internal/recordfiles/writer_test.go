package recordfiles

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/pkg/events"
)

func TestWriteSkipsHeldAndExcluded(t *testing.T) {
	options := Options{Dir: t.TempDir()}
	w := start(t, options, 0, true)
	commit(t, w, span(t, web, 2, 4))
	same(t, write(t, w, span(t, web, 5, 6)), 1)
	w.Exclude(ids{web: {{First: 7, Last: 7}}})
	w.Exclude(ids{web: {{First: 8, Last: 8}}})
	same(t, write(t, w, span(t, web, 0, 10)), 5)
	same(t, write(t, w, chain.Span{Log: web}), 0)
	want := ids{web: {{First: 0, Last: 6}, {First: 9, Last: 9}}}
	same(t, w.Held(), want)
	must(t, w.Flush())
	same(t, contents(t, find(t, options.Dir, PartialSuffix)), want)
	same(t, prepare(t, w), 2)
	must(t, w.Commit())
	must(t, w.Close())

	again := start(t, options, 2, true)
	same(t, again.Volume(), w.Volume())
	same(t, write(t, again, span(t, web, 0, 10)), 2)
	same(t, prepare(t, again), 3)
}

func TestFilesAreFinishedBySizeAndAge(t *testing.T) {
	dir := t.TempDir()
	w := start(t, Options{Dir: dir, MaxSize: 5000, MaxAge: time.Hour, Gzip: true}, 0, true)
	commit(t, w, span(t, web, 0, 1))
	same(t, len(finishedFiles(t, dir)), 0)
	commit(t, w, span(t, web, 1, 10))
	same(t, contents(t, finishedFiles(t, dir)), ids{web: upTo(10)})

	commit(t, w, span(t, web, 10, 11))
	w.options.MaxAge = time.Nanosecond
	write(t, w, span(t, web, 11, 12))
	must(t, w.Commit())
	same(t, len(finishedFiles(t, dir)), 1) // The file holds an uncommitted record.
	must(t, w.Rollback())
	must(t, w.Commit())
	same(t, contents(t, finishedFiles(t, dir)), ids{web: upTo(11)})
	for i, path := range finishedFiles(t, dir) {
		pattern := fmt.Sprintf(`^/\d{4}/\d\d/\d\d/\d{8}T\d{6}Z-%s-00000%d\.records\.gz$`, w.Volume(), i+1)
		if !regexp.MustCompile(pattern).MatchString(strings.TrimPrefix(path, dir)) {
			t.Errorf("%s does not match %s", path, pattern)
		}
	}
}

func TestCloseKeepsOnlyWhatIsCommitted(t *testing.T) {
	options := Options{Dir: t.TempDir()}
	w := start(t, options, 0, true)
	write(t, w, span(t, web, 0, 3))
	must(t, w.Flush())
	must(t, w.Close())
	same(t, find(t, options.Dir, PartialSuffix, plainSuffix), nil)

	w = start(t, options, 0, true)
	commit(t, w, span(t, web, 0, 3))
	write(t, w, span(t, web, 3, 5))
	prepare(t, w)
	must(t, w.Close())
	same(t, finishedFiles(t, options.Dir), nil) // Commit 2 is undecided.

	w = start(t, options, 1, true)
	write(t, w, span(t, odd, 0, 1))
	must(t, w.Close())
	must(t, w.Close())
	same(t, contents(t, finishedFiles(t, options.Dir)), ids{web: upTo(3)})
}

func TestRecoverDecidesTheLastCommit(t *testing.T) {
	for _, c := range []struct {
		stored     uint64
		known      bool
		held, next uint64
	}{{1, true, 2, 2}, {2, true, 5, 3}, {1, false, 5, 3}, {0, true, 5, 3}, {9, true, 5, 10}} {
		for _, restart := range []bool{true, false} {
			t.Run(fmt.Sprint(c, restart), func(t *testing.T) {
				options := Options{Dir: t.TempDir()}
				w := start(t, options, 0, true)
				commit(t, w, span(t, web, 0, 2))
				write(t, w, span(t, web, 2, 5))
				prepare(t, w)
				if restart {
					kill(w)
					w = start(t, options, c.stored, c.known)
				} else {
					must(t, w.Recover(c.stored, c.known))
				}
				same(t, w.Held(), ids{web: upTo(c.held)})
				same(t, contents(t, find(t, options.Dir, PartialSuffix)), w.Held())
				same(t, prepare(t, w), c.next)
			})
		}
	}
}

func TestCallsOutOfOrderAreRefused(t *testing.T) {
	w, err := Open(Options{Dir: t.TempDir()})
	must(t, err)
	_, err = w.Write(span(t, web, 0, 1))
	wantError(t, err, "Recover has not been called")
	must(t, w.Recover(0, true))
	prepare(t, w)
	_, err = w.Write(span(t, web, 0, 1))
	wantError(t, err, "awaits Commit")
	must(t, w.Commit())
	_, err = w.Write(chain.Span{Log: odd, Records: span(t, web, 0, 1).Records})
	wantError(t, err, "out of place")
	_, err = w.Prepare()
	wantError(t, err, "awaits Rollback")
	must(t, w.Close())
	wantError(t, w.Rollback(), "closed")
}

func TestRollbackAfterFullDisk(t *testing.T) {
	const room = 8 << 20
	options := Options{Dir: t.TempDir()}
	w := start(t, options, 0, true)
	large := fezEvent(web, 2)
	large.Fields = fields("DATA", strings.Repeat("x", room))
	all := chained(t, fezEvent(web, 1), large)
	commit(t, w, span(t, web, 0, 1))

	var limit unix.Rlimit
	must(t, unix.Getrlimit(unix.RLIMIT_FSIZE, &limit))
	must(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: room, Max: limit.Max}))
	_, errWrite := w.Write(all)
	errRollback := w.Rollback()
	must(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &limit))
	wantError(t, errWrite, "file too large")
	must(t, errRollback)

	same(t, contents(t, find(t, options.Dir, PartialSuffix)), ids{web: upTo(1)})
	same(t, commit(t, w, all), 2)
	must(t, w.Close())
	same(t, contents(t, finishedFiles(t, options.Dir)), ids{web: upTo(2)})
}

func TestFailureToFinishLosesNothing(t *testing.T) {
	for _, restart := range []bool{true, false} {
		options := Options{Dir: t.TempDir(), MaxSize: 1}
		w := start(t, options, 0, true)
		obstacle := filepath.Join(options.Dir, stateName+durable.TempSuffix)
		must(t, os.Mkdir(obstacle, dirMode))
		write(t, w, span(t, web, 0, 2))
		prepare(t, w)
		wantError(t, w.Commit(), "finish record file")
		_, err := w.Prepare()
		wantError(t, err, "finish record file")
		must(t, w.Rollback())
		must(t, os.Remove(obstacle))
		if restart {
			kill(w)
			w = start(t, options, 1, true)
		}
		same(t, commit(t, w, span(t, web, 0, 4)), 2)
		same(t, contents(t, finishedFiles(t, options.Dir)), ids{web: upTo(4)})
	}
}

// BenchmarkWriter decodes bodies and writes, syncs and finishes files of fez events.
func BenchmarkWriter(b *testing.B) {
	for _, gzip := range []bool{false, true} {
		b.Run(fmt.Sprint("gzip=", gzip), func(b *testing.B) {
			w := start(b, Options{Dir: b.TempDir(), MaxSize: 64 << 20, Gzip: gzip}, 0, true)
			batch, written := span(b, web, 0, 20000), 0
			cpu := cpuTime(b)
			for b.Loop() {
				commit(b, w, batch)
				written += len(batch.Records)
				for i := range batch.Records {
					batch.Records[i].ID += uint64(len(batch.Records))
				}
			}
			must(b, w.Close())
			reportRate(b, written, cpu)
		})
	}
}

// BenchmarkManyLogs commits one event at a time in a folder that holds 10,000 logs.
func BenchmarkManyLogs(b *testing.B) {
	options := Options{Dir: b.TempDir()}
	w := start(b, options, 0, true)
	for i := range 10000 {
		write(b, w, span(b, events.Log{Host: fmt.Sprint("host", i), ID: 1}, 0, 1))
	}
	prepare(b, w)
	must(b, w.Commit())
	must(b, w.Close())
	b.Run("restart", func(b *testing.B) {
		for b.Loop() {
			must(b, start(b, options, 0, false).Close())
		}
	})
	b.Run("commit", func(b *testing.B) {
		w, one := start(b, options, 0, false), span(b, web, 0, 1)
		cpu := cpuTime(b)
		for b.Loop() {
			commit(b, w, one)
			one.Records[0].ID++
		}
		reportRate(b, b.N, cpu)
	})
}

func cpuTime(b *testing.B) time.Duration {
	var usage unix.Rusage
	must(b, unix.Getrusage(unix.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func reportRate(b *testing.B, records int, since time.Duration) {
	b.ReportMetric(float64(records)/(cpuTime(b)-since).Seconds(), "records/cpu-s")
}

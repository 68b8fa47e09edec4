package recordfiles

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"
)

// crash is a copy of a folder at some step, with what the caller had stored by then.
type crash struct {
	dir       string
	stored    uint64
	committed ids
}

// crashes runs commits, rollbacks and finishes, and copies the folder after every step.
func crashes(t *testing.T, options Options) (all []crash) {
	w := start(t, options, 0, true)
	now := crash{committed: ids{}}
	w.afterStep = func() {
		now.dir = t.TempDir()
		must(t, os.CopyFS(now.dir, os.DirFS(options.Dir)))
		all = append(all, crash{now.dir, now.stored, maps.Clone(now.committed)})
	}
	for _, round := range []struct {
		end   int
		store bool
	}{{2, false}, {1, true}, {1, true}, {3, false}, {5, true}, {5, false}, {6, true}} {
		write(t, w, span(t, web, 0, round.end))
		write(t, w, span(t, odd, 0, round.end))
		if number := prepare(t, w); round.store {
			now.stored, now.committed = number, ids{web: upTo(uint64(round.end)), odd: upTo(uint64(round.end))}
			w.afterStep()
			must(t, w.Commit())
		} else {
			must(t, w.Rollback())
		}
	}
	must(t, w.Close())
	same(t, len(finishedFiles(t, options.Dir)), 2)
	return all
}

func appendTo(t *testing.T, path, data string) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	must(t, err)
	_, err = file.WriteString(data)
	must(t, err)
	must(t, file.Close())
}

func TestEveryCrashPoint(t *testing.T) {
	for _, gzip := range []bool{false, true} {
		options := Options{Dir: t.TempDir(), MaxSize: 8000, Gzip: gzip}
		for step, c := range crashes(t, options) {
			for _, mishap := range []string{"files taken", "state lost"} {
				t.Run(fmt.Sprintf("gzip %v step %d %s", gzip, step, mishap), func(t *testing.T) {
					t.Parallel()
					options, taken := options, t.TempDir()
					options.Dir, options.Gzip = t.TempDir(), step%2 == 0 // The setting may change at a restart.
					must(t, os.CopyFS(options.Dir, os.DirFS(c.dir)))
					if mishap == "state lost" {
						must(t, os.Remove(filepath.Join(options.Dir, stateName)))
					} else {
						for _, path := range finishedFiles(t, options.Dir) {
							must(t, os.Rename(path, filepath.Join(taken, filepath.Base(path))))
						}
					}
					// The first recovery is itself cut short.
					kill(start(t, options, c.stored, true))
					w := start(t, options, c.stored, true)
					same(t, w.Held(), c.committed)
					write(t, w, span(t, odd, 0, 8))
					same(t, commit(t, w, span(t, web, 0, 8)), c.stored+1)
					must(t, w.Close())
					same(t, contents(t, append(finishedFiles(t, taken), finishedFiles(t, options.Dir)...)), ids{web: upTo(8), odd: upTo(8)})
					same(t, find(t, options.Dir, PartialSuffix, ".tmp"), nil)
				})
			}
		}
	}
}

// killedAfterTwoCommits leaves ids 0 to 1 and 2 to 3 in a partial file.
func killedAfterTwoCommits(t *testing.T) (options Options, partial string) {
	options = Options{Dir: t.TempDir()}
	w := start(t, options, 0, true)
	commit(t, w, span(t, web, 0, 2))
	commit(t, w, span(t, web, 2, 4))
	kill(w)
	return options, find(t, options.Dir, PartialSuffix)[0]
}

func TestTornTailAndTornNote(t *testing.T) {
	options, partial := killedAfterTwoCommits(t)
	appendTo(t, partial, "\x00\x00\x01\x00torn")
	notes := filepath.Join(options.Dir, noteName)
	data, err := os.ReadFile(notes)
	must(t, err)
	clear(data[60:slotSize]) // The note of commit 2, which was thus never stored.
	must(t, os.WriteFile(notes, data, fileMode))

	w := start(t, options, 1, true)
	same(t, w.Held(), ids{web: upTo(2)})
	same(t, commit(t, w, span(t, web, 0, 5)), 2)
	must(t, w.Close())
	same(t, contents(t, finishedFiles(t, options.Dir)), ids{web: upTo(5)})
}

func TestLostDataIsReportedAndItsRemedyWorks(t *testing.T) {
	for _, c := range []struct {
		problem string
		damage  func(partial string, size int64) error
		left    ids
	}{
		{"bytes that were synced", func(path string, size int64) error { return os.Truncate(path, size-1) }, ids{web: upTo(3)}},
		{"is missing", func(path string, _ int64) error { return os.Remove(path) }, ids{}},
		{"damaged", func(path string, _ int64) error {
			return os.Truncate(filepath.Join(filepath.Dir(path), noteName), 10)
		}, ids{web: upTo(4)}},
	} {
		options, partial := killedAfterTwoCommits(t)
		info, err := os.Stat(partial)
		must(t, err)
		must(t, c.damage(partial, info.Size()))
		_, err = Open(options)
		wantError(t, err, c.problem)
		wantError(t, err, "remove "+noteName)

		must(t, os.Remove(filepath.Join(options.Dir, noteName)))
		w := start(t, options, 2, true)
		same(t, w.Held(), c.left)
		same(t, commit(t, w, span(t, web, 0, 5)), 3)
		must(t, w.Close())
		same(t, contents(t, finishedFiles(t, options.Dir)), ids{web: upTo(5)})
	}
}

func TestFinishedFilesAreReadOnlyWithoutState(t *testing.T) {
	options := Options{Dir: t.TempDir()}
	for log, dir := range map[int]string{0: options.Dir, 1: filepath.Join(options.Dir, "@2")} {
		w := start(t, Options{Dir: dir}, 0, true)
		commit(t, w, span(t, web, 3*log, 3*log+3))
		must(t, w.Close())
	}
	junk := filepath.Join(options.Dir, "junk.records")
	must(t, os.WriteFile(junk, []byte("junk"), fileMode))
	must(t, start(t, options, 1, true).Close())

	appendTo(t, filepath.Join(options.Dir, stateName), "x")
	_, err := Open(options)
	wantError(t, err, "remove it to have it rebuilt")
	must(t, os.Remove(filepath.Join(options.Dir, stateName)))
	_, err = Open(options)
	wantError(t, err, "junk.records: frame at byte 0: not a RECORDSTREAM file")
	must(t, os.Remove(junk))
	same(t, start(t, options, 1, true).Held(), ids{web: upTo(3)})
}

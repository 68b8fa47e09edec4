package follow

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/pkg/journal"
)

const (
	// maxListings keeps folders that never hold still from stopping the reading.
	maxListings = 100
	// unreadableGrace is how long a new file may be without a header or its
	// access list before it is reported.
	unreadableGrace = 5 * time.Second
)

// pathState is what is known of a path.
type pathState struct {
	// info is set once the path has been opened as a journal file.
	info fs.FileInfo
	// file is nil if the path needed no reading.
	file *file
	// failure is why the path cannot be read, and failing since when.
	failure error
	failing time.Time
}

// scan finds new files and new entries. It lists until nothing changes, because
// a listing that races with a rotation can miss a file.
func (f *follower) scan() {
	for range maxListings {
		if !f.update(f.list()) {
			break
		}
	}
	f.reportUnreadable()
	for _, s := range slices.Collect(maps.Values(f.series)) {
		for _, file := range slices.Clone(s.files) {
			f.refresh(s, file)
		}
	}
	f.busy = f.busy[:0]
	open := 0
	for _, s := range f.series {
		s.sortFiles()
		f.busy, open = append(f.busy, s), open+len(s.files)
	}
	slices.SortFunc(f.busy, func(a, b *series) int { return cmp.Compare(a.key.series, b.key.series) })
	f.metrics.openFiles.Set(float64(open))
	f.scanned = time.Now()
}

func (f *follower) refresh(s *series, stale *file) {
	before := stale.reader.Header()
	if before.State == journal.StateArchived {
		return
	}
	if err := stale.refresh(); err != nil {
		// It was emptied or overwritten in place. What has its path now is looked at afresh.
		stale.active, stale.gone = false, cmp.Or(stale.gone, time.Now())
		if state := f.paths[stale.path]; state != nil && state.file == stale {
			f.log.Warn("journal file has lost its header", "error", err)
			delete(f.paths, stale.path)
		}
	}
	// journald fills in a new file's ids some time after it has made the file.
	after := stale.reader.Header()
	if before.Entries == 0 && (after.MachineID != before.MachineID || after.SeqnumID != before.SeqnumID) {
		s.files = slices.DeleteFunc(s.files, func(other *file) bool { return other == stale })
		if !f.seriesOf(s.folder, filepath.Base(stale.path), &after).admit(stale) {
			stale.close()
		}
	}
}

// update brings paths in line with a listing, and reports whether anything changed.
func (f *follower) update(l listing) (changed bool) {
	seen := make(map[string]bool, len(l.files))
	for path, err := range l.failures {
		seen[path] = true
		f.fail(path, err)
	}
	for _, listed := range l.files {
		seen[listed.path] = true
		changed = f.visit(listed) || changed
	}
	for path := range f.paths {
		if !seen[path] {
			f.vacate(path)
			changed = true
		}
	}
	return changed
}

// vacate notes that what had a path has it no more.
func (f *follower) vacate(path string) {
	if state := f.paths[path]; state != nil && state.file != nil && state.file.path == path {
		state.file.active, state.file.gone = false, time.Now()
	}
	delete(f.paths, path)
}

// visit opens a path unless it is known, and reports whether anything changed.
func (f *follower) visit(listed listedFile) bool {
	path := listed.path
	if state := f.paths[path]; state != nil && state.info != nil {
		info, err := state.info, error(nil)
		if state.file == nil || !isArchiveName(filepath.Base(path)) {
			info, err = os.Stat(path)
		}
		// A closed file's inode number may be used again, and a copy may still be growing.
		isOpen := state.file != nil && state.file.reader != nil
		if err == nil && os.SameFile(info, state.info) && (isOpen || info.ModTime().Equal(state.info.ModTime())) {
			return false
		}
		f.vacate(path)
	}
	opened, err := openFile(path, &f.cache)
	if errors.Is(err, fs.ErrNotExist) {
		_, err := os.Lstat(path)
		return err != nil // unless it is a link to nothing
	}
	if err != nil {
		f.fail(path, err)
		return false
	}
	f.paths[path] = &pathState{info: opened.info, file: f.place(listed.in, opened)}
	return true
}

// place puts a file that was just opened in its series. It returns the file
// that is read for that path, or nil.
func (f *follower) place(in folder, opened *file) *file {
	header := opened.reader.Header()
	s := f.seriesOf(in, filepath.Base(opened.path), &header)
	i := slices.IndexFunc(s.files, func(known *file) bool { return known.id == opened.id })
	if i < 0 {
		if s.admit(opened) {
			return opened
		}
		opened.close()
		return nil
	}
	// The same file under a new name, or a copy, of which the fullest is read.
	known := s.files[i]
	defer opened.close()
	if !os.SameFile(known.info, opened.info) {
		if known.active || !opened.active && header.Entries <= known.reader.Header().Entries {
			return nil
		}
		known.handle, opened.handle, known.info = opened.handle, known.handle, opened.info
		_ = known.refresh() // the header has just been read
	}
	known.rename(opened.path)
	return known
}

func (f *follower) fail(path string, err error) {
	state := f.paths[path]
	if state == nil || state.failure == nil {
		state = &pathState{failing: time.Now()}
		f.paths[path] = state
	}
	state.failure = err
}

// reportUnreadable makes one loss event for each path that stays unreadable. It
// is tried again at every scan all the same.
func (f *follower) reportUnreadable() {
	var reported []uint64
	failing := 0
	f.denied = false
	for _, path := range slices.Sorted(maps.Keys(f.paths)) {
		state := f.paths[path]
		if state.failure == nil {
			continue
		}
		failing++
		remedy := ""
		if errors.Is(state.failure, fs.ErrPermission) {
			remedy = "; run the collector in the group systemd-journal"
		}
		// Such a file's entries are not deleted, though their numbers are missing.
		f.denied = f.denied || remedy != "" || errors.Is(state.failure, syscall.EMFILE)
		id := digest(path)
		if !slices.Contains(f.position.Reported, id) {
			if time.Since(state.failing) < unreadableGrace && !isArchiveName(filepath.Base(path)) {
				continue
			}
			f.lose(source.LossUnreadable, 0, fmt.Sprintf("cannot read the journal: %v%s", state.failure, remedy))
		}
		reported = append(reported, id)
	}
	f.position.Reported = reported
	f.metrics.unreadable.Set(float64(failing))
}

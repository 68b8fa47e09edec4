package fezfile

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// rotationSuffix matches the number or date that rotation adds to a name.
var rotationSuffix = regexp.MustCompile(`^[._-]([0-9]+)`)

const (
	// firstDate tells a date, which rises with time, from a number, which falls.
	firstDate = 100000
	// maxScans bounds one attempt to list the files.
	maxScans = 20
)

// oldFile is a file whose name starts with the followed file's.
type oldFile struct {
	path       string
	info       fs.FileInfo
	id         fingerprint
	modified   int64
	compressed bool
	// numbered is false for a name such as audit.jsonl.bak, which is read only to
	// finish a file that was begun.
	numbered bool
	rank     int64
}

// open returns nil if the file has been moved since it was listed.
func (o oldFile) open() (*file, error) {
	f, err := openFile(o.path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && f.id() != o.id {
		f.close()
		return nil, nil
	}
	return f, err
}

// rotated lists the files that the live one has been rotated to.
type rotated struct {
	live string
	// known saves opening files that have not changed.
	known map[string]oldFile
}

// list returns the files that hold a line, oldest first. Of a file that is being
// compressed, only the plain copy is listed.
func (r *rotated) list() ([]oldFile, error) {
	var earlier map[string]oldFile
	// A scan can miss a file that is being renamed, so two must agree.
	for range maxScans {
		files, err := r.scan()
		if err != nil || earlier != nil && maps.EqualFunc(earlier, r.known, sameContent) {
			return files, err
		}
		earlier = r.known
	}
	return nil, errors.New("the rotated files keep changing")
}

func sameContent(a, b oldFile) bool { return a.id == b.id }

func (r *rotated) scan() ([]oldFile, error) {
	dir, base := filepath.Split(r.live)
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var files []oldFile
	known := map[string]oldFile{}
	for _, entry := range entries {
		suffix, ok := strings.CutPrefix(entry.Name(), base)
		if !ok || suffix == "" || !entry.Type().IsRegular() {
			continue
		}
		old, err := r.describe(filepath.Join(dir, entry.Name()), suffix)
		if err != nil && old.numbered && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		if known[old.path] = old; old.id != 0 {
			files = append(files, old)
		}
	}
	r.known = known
	files = slices.DeleteFunc(files, func(old oldFile) bool {
		plain, found := known[strings.TrimSuffix(old.path, filepath.Ext(old.path))]
		return old.compressed && found && plain.id == old.id
	})
	slices.SortFunc(files, func(a, b oldFile) int {
		return cmp.Or(cmp.Compare(a.modified, b.modified), cmp.Compare(a.rank, b.rank), strings.Compare(a.path, b.path))
	})
	return files, nil
}

func (r *rotated) describe(path, suffix string) (oldFile, error) {
	old := oldFile{path: path}
	if match := rotationSuffix.FindStringSubmatch(suffix); match != nil {
		old.numbered = true
		if old.rank, _ = strconv.ParseInt(match[1], 10, 64); old.rank < firstDate {
			old.rank = -old.rank
		}
	}
	info, err := os.Stat(path)
	if err != nil {
		return old, err
	}
	if known := r.known[path]; known.info != nil && os.SameFile(known.info, info) &&
		known.info.Size() == info.Size() && known.info.ModTime().Equal(info.ModTime()) {
		return known, nil
	}
	f, err := openFile(path)
	if err != nil {
		return old, err
	}
	defer f.close()
	old.info, old.id, old.modified, old.compressed = f.info, f.id(), f.info.ModTime().UnixNano(), f.compressed
	return old, nil
}

// copiesOf returns the paths of the files with an id, newest first.
func (r *rotated) copiesOf(id fingerprint) ([]string, error) {
	files, err := r.list()
	var paths []string
	for _, old := range slices.Backward(files) {
		if old.id == id {
			paths = append(paths, old.path)
		}
	}
	return paths, err
}

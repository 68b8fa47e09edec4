package follow

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/pkg/journal"
)

// root is one of Options.Dirs.
type root struct {
	path string
	id   uint32
}

func newRoot(dir string) root {
	if absolute, err := filepath.Abs(dir); err == nil {
		dir = absolute
	}
	return root{path: dir, id: uint32(digest(dir))}
}

func (f *follower) rootPaths() (paths []string) {
	for _, r := range f.roots {
		paths = append(paths, r.path)
	}
	return paths
}

// folder is a root or one of its subfolders.
type folder struct {
	root root
	path string
	// runtime is set where a flush may take entries from.
	runtime bool
}

// namespace returns what follows the machine id in the name of a journal namespace's folder.
func (in folder) namespace() string {
	machine, namespace, _ := strings.Cut(filepath.Base(in.path), ".")
	if _, err := journal.ParseID(machine); err != nil {
		return ""
	}
	return namespace
}

func isRuntime(path string) bool {
	var stat unix.Statfs_t
	return strings.Contains(path, "/run/log/journal") || unix.Statfs(path, &stat) == nil && stat.Type == unix.TMPFS_MAGIC
}

// listing is what one look at the folders found.
type listing struct {
	files []listedFile
	// failures are the folders that exist and could not be read.
	failures map[string]error
	visited  []fs.FileInfo
}

type listedFile struct {
	in   folder
	path string
}

func (f *follower) list() listing {
	l := listing{failures: map[string]error{}}
	for _, r := range f.roots {
		f.listFolder(&l, r, r.path)
	}
	return l
}

func (f *follower) listFolder(l *listing, r root, path string) {
	info, err := os.Stat(path)
	if err == nil && (!info.IsDir() && path != r.path ||
		slices.ContainsFunc(l.visited, func(seen fs.FileInfo) bool { return os.SameFile(seen, info) })) {
		return
	}
	var entries []fs.DirEntry
	if err == nil {
		l.visited = append(l.visited, info)
		// Watched before it is read, so that no change falls between the two.
		f.watcher.watch(path)
		entries, err = os.ReadDir(path)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		l.failures[path] = err
	}
	in := folder{root: r, path: path, runtime: len(entries) > 0 && isRuntime(path)}
	for _, entry := range entries {
		child := filepath.Join(path, entry.Name())
		switch {
		case journal.IsFileName(entry.Name()) && !entry.IsDir():
			l.files = append(l.files, listedFile{in: in, path: child})
		case path == r.path && (entry.IsDir() || entry.Type() == fs.ModeSymlink):
			f.listFolder(l, r, child)
		}
	}
}

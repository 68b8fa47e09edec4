// Package archive stores chained events as AUDTRAIL segments with their bodies
// and checkpoints, and reads them back. docs/archive.md describes the files.
//
// A Reader checks that what it returns is self-consistent, and no signature.
// Package verify says whether an archive can be trusted.
package archive

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/pkg/events"
)

// The names of a volume's files.
const (
	TrailSuffix      = ".audtrail"
	BodiesSuffix     = ".bodies"
	CheckpointSuffix = ".checkpoint"
	PrunedSuffix     = ".pruned"
	InventoryName    = "@inventory"
)

const (
	fileMode = 0o640
	dirMode  = 0o750
	// Every uint64 has at most this many digits.
	idDigits = 20
	// searchDepth is how far below a path volumes are looked for.
	searchDepth = 3
)

// IsSidecar reports whether a file of an archive holds no events of its own.
func IsSidecar(path string) bool {
	name := filepath.Base(path)
	return hidden(name) || name == InventoryName ||
		slices.Contains([]string{BodiesSuffix, CheckpointSuffix, PrunedSuffix}, filepath.Ext(name))
}

// hidden reports whether a name is no part of the archive. No escaped host holds a plus sign.
func hidden(name string) bool { return strings.HasPrefix(name, ".") || name == "lost+found" }

// LogPath returns a log's folder within a volume.
func LogPath(log events.Log) string {
	return filepath.Join(escape.Path(log.Host), strconv.FormatUint(log.ID, 10))
}

// Segment names the files that hold consecutive records of one log.
type Segment struct {
	// Base is the files' path without its suffix.
	Base  string
	First uint64
}

// SegmentAt names the segment in a log's folder that starts at the id first.
func SegmentAt(dir string, first uint64) Segment {
	return Segment{filepath.Join(dir, fmt.Sprintf("%0*d", idDigits, first)), first}
}

// SegmentOf returns the segment that a file belongs to, and whether the file's name gives its first id.
func SegmentOf(path string) (Segment, bool) {
	base := strings.TrimSuffix(path, filepath.Ext(path))
	name := filepath.Base(base)
	first, err := strconv.ParseUint(name, 10, 63)
	if err != nil || len(name) != idDigits {
		return Segment{Base: base}, false
	}
	return Segment{base, first}, true
}

// Trail is the AUDTRAIL file.
func (s Segment) Trail() string { return s.Base + TrailSuffix }

// Bodies holds the events.
func (s Segment) Bodies() string { return s.Base + BodiesSuffix }

// Checkpoint holds the checkpoint at the segment's last committed record.
func (s Segment) Checkpoint() string { return s.Base + CheckpointSuffix }

// Listing is the content of a log's folder, in order of ids.
type Listing struct {
	// Segments has every segment of which any file exists.
	Segments []Segment
	// Pruned and Strays are the paths of prune statements and of unknown files.
	Pruned, Strays []string
}

// ListLog reads a log's folder. A missing folder is empty.
func ListLog(dir string) (Listing, error) {
	entries, err := readDir(dir)
	var listing Listing
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		segment, named := SegmentOf(path)
		switch suffix := filepath.Ext(path); {
		case named && suffix == PrunedSuffix:
			listing.Pruned = append(listing.Pruned, path)
		case named && (suffix == TrailSuffix || suffix == BodiesSuffix || suffix == CheckpointSuffix):
			listing.Segments = append(listing.Segments, segment)
		default:
			listing.Strays = append(listing.Strays, path)
		}
	}
	listing.Segments = slices.Compact(listing.Segments)
	return listing, err
}

func readDir(dir string) ([]fs.DirEntry, error) {
	entries, err := os.ReadDir(dir)
	if absent(err) {
		return nil, nil
	}
	return slices.DeleteFunc(entries, func(entry fs.DirEntry) bool { return hidden(entry.Name()) }), err
}

// absent reports whether err says that no ordinary file is at a path.
func absent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !absent(err)
}

func isDir(parent string, entry fs.DirEntry) bool {
	if entry.Type()&fs.ModeSymlink == 0 {
		return entry.IsDir()
	}
	info, err := os.Stat(filepath.Join(parent, entry.Name()))
	return err == nil && info.IsDir()
}

// openRegular opens a file and returns its size. Anything else, such as a pipe
// that would block for ever, counts as missing.
func openRegular(path string) (*os.File, int64, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if errors.Is(err, syscall.ENOTDIR) {
		err = &fs.PathError{Op: "open", Path: path, Err: fs.ErrNotExist}
	}
	if err != nil {
		return nil, 0, err
	}
	info, err := file.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = fmt.Errorf("%s is not a regular file: %w", path, fs.ErrNotExist)
	}
	if err != nil {
		return nil, 0, errors.Join(err, file.Close())
	}
	return file, info.Size(), nil
}

// readSmall reads a whole file of at most limit bytes.
func readSmall(path string, limit int64) ([]byte, error) {
	file, size, err := openRegular(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if size > limit {
		return nil, &Damage{Path: path, Problem: fmt.Sprintf("%d bytes, over the limit of %d", size, limit)}
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(file, data); err != nil {
		return nil, fmt.Errorf("read %s: %w", path, err)
	}
	return data, nil
}

package archive

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/durable"
)

// Volume is the folder that one writer fills.
type Volume struct {
	Dir string
	// Only limits the volume to one host's or log's folder within it.
	Only string
}

// Covers reports whether the log with the given LogPath is within v.Only.
func (v Volume) Covers(logPath string) bool {
	return v.Only == "" || logPath == v.Only || filepath.Dir(logPath) == v.Only
}

// LogPaths returns the folders two levels down, relative to the volume, and the
// full paths of files that lie where only folders belong.
func (v Volume) LogPaths() (logs, strays []string, err error) {
	hosts, err := readDir(v.Dir)
	if err != nil {
		return nil, nil, err
	}
	onlyHost, _, _ := strings.Cut(v.Only, "/")
	for _, host := range hosts {
		dir := filepath.Join(v.Dir, host.Name())
		if host.Name() == InventoryName || isSlot(host.Name()) || onlyHost != "" && host.Name() != onlyHost {
			continue
		}
		if !isDir(v.Dir, host) {
			strays = append(strays, dir)
			continue
		}
		entries, err := readDir(dir)
		if err != nil {
			return nil, nil, err
		}
		for _, entry := range entries {
			if path := filepath.Join(host.Name(), entry.Name()); !isDir(dir, entry) {
				strays = append(strays, filepath.Join(v.Dir, path))
			} else if v.Covers(path) {
				logs = append(logs, path)
			}
		}
	}
	return logs, strays, nil
}

func isSlot(name string) bool {
	number, prefixed := strings.CutPrefix(name, durable.SlotPrefix)
	_, err := strconv.ParseUint(number, 10, 16)
	return prefixed && err == nil
}

// Locate finds the volumes in folders. A folder may be a volume, a host's or
// log's folder within one, the folder of `up`, or hold volumes further down.
// One in which nothing is found counts as a volume that is still empty.
func Locate(paths ...string) ([]Volume, error) {
	var all []Volume
	seen := map[Volume]bool{}
	for _, path := range paths {
		found, err := locate(filepath.Clean(path))
		if err != nil {
			return nil, err
		}
		for _, volume := range found {
			if key := (Volume{realPath(volume.Dir), volume.Only}); !seen[key] {
				all, seen[key] = append(all, volume), true
			}
		}
	}
	return slices.DeleteFunc(all, func(v Volume) bool {
		return v.Only != "" && seen[Volume{Dir: realPath(v.Dir)}]
	}), nil
}

func realPath(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	return path
}

func hasInventory(dir string) bool { return exists(filepath.Join(dir, InventoryName)) }

func locate(dir string) ([]Volume, error) {
	if info, err := os.Stat(dir); err != nil {
		return nil, err
	} else if !info.IsDir() {
		return nil, fmt.Errorf("%s is a file: give the archive's folder", dir)
	}
	if hasInventory(dir) {
		return withSlots(Volume{Dir: dir})
	}
	if up := datadir.Dir(dir); exists(up.Archive()) && (hasInventory(up.Archive()) || exists(up.Spool())) {
		return withSlots(Volume{Dir: up.Archive()})
	}
	found, err := search(dir, searchDepth)
	if err != nil {
		return nil, err
	}
	if len(found) > 0 {
		return found, nil
	}
	// A part of a volume: of the one with an inventory, or else as its depth suggests.
	absolute := realPath(dir)
	parent, name := filepath.Dir(absolute), filepath.Base(absolute)
	asHost := Volume{parent, name}
	asLog := Volume{filepath.Dir(parent), filepath.Join(filepath.Base(parent), name)}
	switch {
	case isSlot(name):
	case hasInventory(asHost.Dir):
		return withPeers(asHost)
	case hasInventory(asLog.Dir):
		return withPeers(asLog)
	case holdsSegments(dir, 0):
		return []Volume{asLog}, nil
	case holdsSegments(dir, 1):
		return []Volume{asHost}, nil
	}
	return []Volume{{Dir: dir}}, nil
}

// withPeers adds the same part of the other volumes in the folder that replicas share.
func withPeers(part Volume) ([]Volume, error) {
	if parent := filepath.Dir(part.Dir); isSlot(filepath.Base(part.Dir)) && hasInventory(parent) {
		part.Dir = parent
	}
	return withSlots(part)
}

func withSlots(root Volume) ([]Volume, error) {
	entries, err := readDir(root.Dir)
	volumes := []Volume{root}
	for _, entry := range entries {
		if isSlot(entry.Name()) && isDir(root.Dir, entry) {
			volumes = append(volumes, Volume{filepath.Join(root.Dir, entry.Name()), root.Only})
		}
	}
	return volumes, err
}

func search(dir string, depth int) ([]Volume, error) {
	if hasInventory(dir) || holdsSegments(dir, 2) {
		return withSlots(Volume{Dir: dir})
	}
	if depth == 0 {
		return nil, nil
	}
	entries, err := readDir(dir)
	if err != nil {
		return nil, err
	}
	var volumes []Volume
	for _, entry := range entries {
		if isDir(dir, entry) {
			found, err := search(filepath.Join(dir, entry.Name()), depth-1)
			if err != nil {
				return nil, err
			}
			volumes = append(volumes, found...)
		}
	}
	return volumes, nil
}

// holdsSegments reports whether a log's files lie exactly depth folders below dir.
func holdsSegments(dir string, depth int) bool {
	if depth == 0 {
		listing, _ := ListLog(dir) // Whoever reads the folder reports the error.
		return len(listing.Segments)+len(listing.Pruned) > 0
	}
	entries, _ := readDir(dir)
	return slices.ContainsFunc(entries, func(entry fs.DirEntry) bool {
		return isDir(dir, entry) && holdsSegments(filepath.Join(dir, entry.Name()), depth-1)
	})
}

// HoldsAnything reports whether the volume has an inventory or a segment.
func (v Volume) HoldsAnything() bool { return hasInventory(v.Dir) || holdsSegments(v.Dir, 2) }

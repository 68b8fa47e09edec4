package archive

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"sync"

	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/pkg/events"
)

// An index takes about 20 KiB for a full segment, and far less for most.
const maxCachedIndexes = 1024

// ErrNotHeld means that the archive lacks what was asked for: it never had it,
// it was pruned, or it is on a volume that was not given.
var ErrNotHeld = errors.New("not in the archive")

// Reader reads several volumes as one. It keeps no file open, sees what a writer
// adds, and is safe for concurrent use.
type Reader struct {
	paths []string

	mu         sync.Mutex
	volumes    []Volume
	deployment string
	names      map[string]events.Log
	indexes    map[Segment]Index
}

// Open finds the volumes in the given folders, as Locate does.
func Open(paths ...string) (*Reader, error) {
	volumes, err := Locate(paths...)
	if err != nil {
		return nil, fmt.Errorf("open archive: %w", err)
	}
	r := newReader(volumes)
	r.paths = paths
	if err := r.identify(); err != nil {
		return nil, fmt.Errorf("open archive: %w", err)
	}
	return r, nil
}

func newReader(volumes []Volume) *Reader {
	return &Reader{volumes: volumes, names: map[string]events.Log{}, indexes: map[Segment]Index{}}
}

func (r *Reader) identify() error {
	for _, volume := range r.volumes {
		identity, err := volume.identify()
		switch {
		case err != nil:
			return err
		case r.deployment == "":
			r.deployment = identity.Deployment
		case identity.Deployment != "" && identity.Deployment != r.deployment:
			return fmt.Errorf("%s is of deployment %q, and another volume of %q: give the volumes of one deployment", volume.Dir, identity.Deployment, r.deployment)
		}
	}
	return nil
}

// Deployment returns the deployment's id, which is empty until a writer has started.
func (r *Reader) Deployment() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.deployment == "" {
		_ = r.identify() // Reading a log reports what is wrong with the volume.
	}
	return r.deployment
}

// Volumes returns the volumes, with any that a further replica has added.
func (r *Reader) Volumes() []Volume {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.paths) == 0 {
		return r.volumes
	}
	// Slots are taken in order, so a few probes replace listing 10,000 hosts.
	for _, root := range r.volumes {
		for slot := 2; !isSlot(filepath.Base(root.Dir)); slot++ {
			next := Volume{filepath.Join(root.Dir, durable.SlotPrefix+strconv.Itoa(slot)), root.Only}
			if !slices.Contains(r.volumes, next) {
				if !hasInventory(next.Dir) {
					break
				}
				r.volumes = append(slices.Clip(r.volumes), next)
			}
		}
	}
	return r.volumes
}

// Logs lists the logs in order, those that were pruned to nothing included.
func (r *Reader) Logs() ([]events.Log, error) {
	volumes, err := Locate(r.paths...)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	r.volumes = volumes
	r.mu.Unlock()
	logs := map[events.Log]bool{}
	for _, volume := range volumes {
		paths, _, err := volume.LogPaths()
		if err != nil {
			return nil, err
		}
		for _, path := range paths {
			if log, found := r.name(volume, path); found {
				logs[log] = true
			}
		}
	}
	return slices.SortedFunc(maps.Keys(logs), events.Log.Compare), nil
}

// name reads a log's name from its files, since a long host's folder does not give it.
func (r *Reader) name(volume Volume, path string) (events.Log, bool) {
	r.mu.Lock()
	log, known := r.names[path]
	r.mu.Unlock()
	if known {
		return log, true
	}
	header, found := anyHeader(filepath.Join(volume.Dir, path))
	if !found || LogPath(header.Log) != path {
		return events.Log{}, false
	}
	r.mu.Lock()
	r.names[path] = header.Log
	r.mu.Unlock()
	return header.Log, true
}

// view is one listing of a log's files.
type view struct {
	reader *Reader
	log    events.Log
	path   string
	// volumes has each volume's segments, in order. They do not overlap within a volume.
	volumes [][]Segment
	// pruned is the latest statement. Its head is zero if there is none.
	pruned Pruned
}

func (r *Reader) view(log events.Log) (*view, error) {
	v := &view{reader: r, log: log, path: LogPath(log)}
	if log.Validate() != nil {
		return v, nil
	}
	for _, volume := range r.Volumes() {
		if !volume.Covers(v.path) {
			continue
		}
		listing, err := ListLog(filepath.Join(volume.Dir, v.path))
		if err != nil {
			return nil, err
		}
		v.volumes = append(v.volumes, listing.Segments)
		if n := len(listing.Pruned); n > 0 {
			_, pruned, err := ReadPruned(listing.Pruned[n-1])
			if err != nil {
				return nil, err
			}
			if pruned.Log == log && pruned.Head.Next > v.pruned.Head.Next {
				v.pruned = pruned
			}
		}
	}
	// What an interrupted prune left behind counts as gone.
	for i := range v.volumes {
		v.volumes[i] = slices.DeleteFunc(v.volumes[i], func(s Segment) bool {
			if s.First >= v.pruned.Head.Next {
				return false
			}
			_, signed, _ := s.ReadCheckpoint()
			return signed.Size <= v.pruned.Head.Next
		})
	}
	return v, nil
}

// opened is a segment with its outline.
type opened struct {
	*Files
	index Index
	// committed is the size in its checkpoint. Damage from there on is a torn tail.
	committed uint64
}

// torn reports whether err is damage that a crash or a write in progress explains.
func (o *opened) torn(err error) bool {
	var damage *Damage
	return errors.As(err, &damage) && damage.Record >= o.committed
}

// open returns nil for a segment that holds no whole block yet.
func (v *view) open(segment Segment) (*opened, error) {
	// The checkpoint is read first, so the files hold at least what it covers.
	_, signed, err := segment.ReadCheckpoint()
	if err != nil {
		return nil, err
	}
	o := &opened{committed: max(signed.Size, segment.First)}
	if o.Files, err = segment.Open(); o.torn(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if err = o.Belongs(v.path); err == nil {
		o.index, err = v.reader.index(o.Files)
	}
	if err == nil && o.index.End.Next < o.committed {
		if err = o.bodiesDamage(o.index.End, "truncated: the file ends before its checkpoint"); o.index.Rest != nil {
			err = o.index.Rest
		}
	}
	if err != nil || len(o.index.Stretches) == 0 {
		o.Close()
		return nil, err
	}
	return o, nil
}

func (r *Reader) index(files *Files) (Index, error) {
	r.mu.Lock()
	index := r.indexes[files.Segment]
	r.mu.Unlock()
	index, err := files.extend(index)
	if err != nil {
		return Index{}, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for other := range r.indexes {
		if len(r.indexes) < maxCachedIndexes {
			break
		}
		delete(r.indexes, other)
	}
	r.indexes[files.Segment] = index
	return index, nil
}

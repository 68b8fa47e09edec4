package archive

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/durable"
)

const (
	// With more paths than this to sync, syncing the file system is cheaper.
	maxSingleSyncs = 24
	// The inventory is rewritten at this many entries a second, at most: with
	// every commit on a small volume, and every 39 s with 10,000 logs.
	inventoryRate = 256
)

// Commit makes every appended record durable and signs it. After an error that
// does not wrap ErrWriterFailed, such as a full disk, it may be repeated.
func (w *Writer) Commit() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.commit()
}

func (w *Writer) commit() error {
	if err := w.flush(); err != nil {
		return fmt.Errorf("commit archive: %w", err)
	}
	now := time.Now()
	for _, state := range w.logs {
		if state.open != nil && now.Sub(state.open.started) >= w.options.SegmentAge {
			w.seal(state)
		}
	}
	if w.stale && now.Sub(w.listed) >= time.Duration(len(w.logs)/inventoryRate)*time.Second {
		if err := w.writeInventory(false); err != nil {
			return fmt.Errorf("commit archive: %w", err)
		}
	}
	return nil
}

// flush syncs the dirty segments and puts their checkpoints in place.
func (w *Writer) flush() error {
	if w.err != nil || len(w.dirty) == 0 {
		return w.err
	}
	var files []string
	folders := map[string]bool{}
	for _, segment := range w.dirty {
		c := checkpoint.Checkpoint{Deployment: w.options.Deployment, Log: segment.log, Size: segment.head.Next, Root: segment.head.Frontier.Root()}
		signed, err := w.options.Signer.Sign(c.Text())
		if err != nil {
			return err
		}
		if err := os.WriteFile(tempPath(segment.Checkpoint()), signed, fileMode); absent(err) {
			return w.fail(fmt.Errorf("an open segment was removed: %w", err))
		} else if err != nil {
			return err
		}
		files = append(files, segment.Trail(), segment.Bodies(), tempPath(segment.Checkpoint()))
		folders[filepath.Dir(segment.Base)] = true
	}
	// A new segment's names must be durable before its checkpoint's.
	for _, segment := range w.dirty {
		if !segment.named {
			w.dirtyDirs[filepath.Dir(segment.Base)] = true
		}
	}
	if err := w.sync(slices.AppendSeq(files, maps.Keys(w.dirtyDirs))); err != nil {
		return err
	}
	// A crash here leaves whole records without their checkpoint, and the next start signs them.
	for _, segment := range w.dirty {
		if err := os.Rename(tempPath(segment.Checkpoint()), segment.Checkpoint()); err != nil {
			return err
		}
	}
	if err := w.sync(slices.Collect(maps.Keys(folders))); err != nil {
		return err
	}
	// A crash here leaves checkpoints that are ahead of the inventory, and the next start lists them.
	w.committedMu.Lock()
	for _, segment := range w.dirty {
		segment.dirty, segment.named = false, true
		if segment.head.Next > w.committed[segment.log].Next {
			w.committed[segment.log] = segment.head.Link
		}
	}
	w.committedMu.Unlock()
	w.options.Metrics.checkpoints.Add(float64(len(w.dirty)))
	w.options.Metrics.lastCheckpoint.SetToCurrentTime()
	w.dirty = nil
	clear(w.dirtyDirs)
	return nil
}

// sync fails the writer on error: the kernel may have dropped the pages, and a second try would succeed.
func (w *Writer) sync(paths []string) error {
	if len(paths) > maxSingleSyncs {
		if err := durable.SyncFS(w.options.Dir); err != nil {
			return w.fail(err)
		}
		return nil
	}
	for _, path := range paths {
		if err := durable.Sync(path); err != nil {
			return w.fail(err)
		}
	}
	return nil
}

// writeInventory lists what is held, all of which must be committed.
func (w *Writer) writeInventory(closed bool) error {
	inventory := Inventory{
		Identity: Identity{w.volume, w.options.Deployment}, Time: time.Now(), Closed: closed,
		Siblings: w.siblings, Entries: make([]Entry, 0, len(w.logs)),
	}
	for _, state := range w.logs {
		inventory.Entries = append(inventory.Entries, state.Entry)
	}
	slices.SortFunc(inventory.Entries, func(a, b Entry) int { return a.Log.Compare(b.Log) })
	signed, err := w.options.Signer.Sign(inventory.text())
	if err == nil {
		err = replaceFile(Volume{Dir: w.options.Dir}.InventoryPath(), signed)
	}
	if err != nil {
		return fmt.Errorf("write inventory: %w", err)
	}
	w.stale, w.listed = false, inventory.Time
	return nil
}

// tempPath is a dot-file, which readers ignore.
func tempPath(path string) string {
	return filepath.Join(filepath.Dir(path), "."+filepath.Base(path)+durable.TempSuffix)
}

// replaceFile leaves the old content or the new after a crash.
func replaceFile(path string, data []byte) error {
	temp := tempPath(path)
	err := os.WriteFile(temp, data, fileMode)
	if err == nil {
		err = durable.Sync(temp)
	}
	if err != nil {
		if removeErr := os.Remove(temp); !absent(removeErr) {
			err = errors.Join(err, removeErr)
		}
		return err
	}
	return durable.Rename(temp, path)
}

package follow

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"time"

	"github.com/fsnotify/fsnotify"

	"github.com/auditline/auditline/internal/retry"
)

// minPause lets entries gather when a writer announces each one by itself.
const minPause = 10 * time.Millisecond

// watcher says when a folder may have changed. journald writes through a
// mapping, and then truncates the file to its own size so that inotify tells.
type watcher struct {
	log *slog.Logger
	// inotify is nil if the kernel gave none.
	inotify *fsnotify.Watcher
	changed chan struct{}
	warned  bool
}

func newWatcher(log *slog.Logger) *watcher {
	w := &watcher{log: log, changed: make(chan struct{}, 1)}
	inotify, err := fsnotify.NewWatcher()
	if err != nil {
		w.warn(err)
		return w
	}
	w.inotify = inotify
	go w.forward()
	return w
}

// forward treats an error, such as an overflow, as a change: a scan finds out what happened.
func (w *watcher) forward() {
	for open := true; open; {
		select {
		case _, open = <-w.inotify.Events:
		case _, open = <-w.inotify.Errors:
		}
		select {
		case w.changed <- struct{}{}:
		default:
		}
	}
}

// watch may be called again for a path, whose folder may be a new one.
func (w *watcher) watch(path string) {
	if w.inotify == nil {
		return
	}
	if err := w.inotify.Add(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		w.warn(err)
	}
}

func (w *watcher) warn(err error) {
	if !w.warned {
		w.log.Warn("cannot watch a journal folder, so it is polled; check its permissions and the fs.inotify limits", "error", err)
	}
	w.warned = true
}

// wait returns after a change or after poll, and fails when ctx ends.
func (w *watcher) wait(ctx context.Context, poll time.Duration) error {
	retry.Sleep(ctx, minPause)
	select {
	case <-w.changed:
	case <-time.After(poll):
	case <-ctx.Done():
	}
	return ctx.Err()
}

func (w *watcher) close() {
	if w.inotify != nil {
		_ = w.inotify.Close() // nothing was written
	}
}

// Package progress shows long work on a terminal, and nothing anywhere else.
package progress

import (
	"os"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// Work that ends sooner than this shows no bar.
const quietFor = 300 * time.Millisecond

// Bar counts bytes. It is safe for concurrent use, and a nil Bar does nothing.
type Bar struct {
	mu      sync.Mutex
	label   string
	items   bool
	started time.Time
	total   int64
	done    int64
	shown   *progressbar.ProgressBar
}

// New returns a bar for total bytes (-1 if unknown), or nil if standard error is no terminal.
func New(label string, total int64) *Bar {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return nil
	}
	return &Bar{label: label, total: total, started: time.Now()}
}

// NewCount is New for work that is counted in items.
func NewCount(label string, total int64) *Bar {
	b := New(label, total)
	if b != nil {
		b.items = true
	}
	return b
}

// Add counts n more as done.
func (b *Bar) Add(n int64) {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.done += n
	if b.total > 0 {
		b.done = min(b.done, b.total)
	}
	if b.shown == nil {
		if b.total == 0 || time.Since(b.started) < quietFor {
			return
		}
		b.shown = progressbar.NewOptions64(b.total,
			progressbar.OptionSetDescription(b.label), progressbar.OptionSetWriter(os.Stderr),
			progressbar.OptionShowBytes(!b.items), progressbar.OptionThrottle(100*time.Millisecond),
			progressbar.OptionSetPredictTime(true), progressbar.OptionClearOnFinish())
	}
	_ = b.shown.Set64(b.done) // A bar that cannot be drawn must not stop the work.
}

// Clear takes the bar off the screen until the next Add.
func (b *Bar) Clear() {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.shown != nil {
		_ = b.shown.Clear()
	}
}

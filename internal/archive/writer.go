package archive

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/pkg/events"
)

// What Options' zero values stand for.
const (
	DefaultSegmentSize = 64 << 20
	DefaultSegmentAge  = 24 * time.Hour
)

var (
	// ErrFork means that two accounts of one log contradict each other.
	ErrFork = errors.New("the chain forks")
	// ErrNotAdopted means that the writer's keys do not vouch for a folder's content.
	ErrNotAdopted = errors.New("the archive is not this key's")
	// ErrWriterFailed means that what is on disk is in doubt, as after a failed
	// sync. The writer does no more; a new one finds out what survived.
	ErrWriterFailed = errors.New("the archive must be opened again")

	errClosed = errors.New("the archive is closed")
)

// Options configure a Writer.
type Options struct {
	// Dir is the volume. The caller holds its lock.
	Dir        string
	Deployment string
	// Signer is nil for an unsigned archive.
	Signer *checkpoint.Signer
	// Trusted are the keys that signed this volume earlier.
	Trusted checkpoint.Keys
	// Adopt signs a volume as it is, though no trusted key vouches for it.
	Adopt bool
	// A segment ends once its two files have SegmentSize bytes, or after SegmentAge.
	SegmentSize int64
	SegmentAge  time.Duration
	Log         *slog.Logger
	// Metrics may be nil.
	Metrics *Metrics
}

// Writer fills one volume. It keeps no file open, and is safe for concurrent use.
type Writer struct {
	options Options
	keys    checkpoint.Keys
	volume  string
	// own reads back what a repeated run is compared with.
	own *Reader

	mu       sync.Mutex
	logs     map[events.Log]*logState
	siblings []string
	// dirty segments have records that the next commit signs, and dirtyDirs new entries.
	dirty     []*growing
	dirtyDirs map[string]bool
	// stale means that the inventory, written at listed, lags behind.
	stale  bool
	listed time.Time
	err    error

	frames, block []byte

	committedMu sync.RWMutex
	committed   map[events.Log]chain.Link
}

type logState struct {
	Entry
	// open is nil once the last segment is sealed.
	open *growing
}

// growing is a segment that this writer started.
type growing struct {
	Segment
	log     events.Log
	origin  string
	started time.Time
	head    chain.Head
	end     Position
	// stored is where the last head was stored.
	stored Position
	// named means that the entries in its folder are durable.
	dirty, named bool
}

// OpenWriter takes over a volume, and repairs what a crash left.
func OpenWriter(options Options) (*Writer, error) {
	if options.Deployment == "" || len(options.Deployment) > maxDeployment {
		return nil, fmt.Errorf("open archive: the deployment id has %d bytes, want 1 to %d", len(options.Deployment), maxDeployment)
	}
	options.SegmentSize = cmp.Or(options.SegmentSize, DefaultSegmentSize)
	options.SegmentAge = cmp.Or(options.SegmentAge, DefaultSegmentAge)
	options.Log = cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	options.Metrics = cmp.Or(options.Metrics, NewMetrics(nil))
	w := &Writer{
		options: options, keys: slices.Concat(options.Signer.Keys(), options.Trusted),
		volume: strings.ToLower(rand.Text()[:16]), own: newReader([]Volume{{Dir: options.Dir}}),
		logs: map[events.Log]*logState{}, dirtyDirs: map[string]bool{}, committed: map[events.Log]chain.Link{},
	}
	err := durable.MkdirAll(options.Dir, dirMode)
	if err == nil {
		err = w.recover()
	}
	if err == nil {
		// From here a crash leaves an open inventory, which allows an unsigned tail.
		err = w.writeInventory(false)
	}
	if err != nil {
		return nil, fmt.Errorf("open archive %s: %w", options.Dir, err)
	}
	for log, state := range w.logs {
		if state.Link.Next > 0 {
			w.committed[log] = state.Link
		}
	}
	return w, nil
}

// Volume returns the volume's id.
func (w *Writer) Volume() string { return w.volume }

// Committed returns the end of what is durable and signed of a log. Earlier
// records may be on other volumes.
func (w *Writer) Committed(log events.Log) (chain.Link, bool) {
	w.committedMu.RLock()
	defer w.committedMu.RUnlock()
	link, found := w.committed[log]
	return link, found
}

// Logs returns Committed for every log.
func (w *Writer) Logs() map[events.Log]chain.Link {
	w.committedMu.RLock()
	defer w.committedMu.RUnlock()
	return maps.Clone(w.committed)
}

// SetSiblings names the other volumes that hold logs, so that the loss of one
// shows. A volume that was named once stays in the inventory.
func (w *Writer) SetSiblings(volumes []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, volume := range volumes {
		if i, known := slices.BinarySearch(w.siblings, volume); !known && volume != w.volume && volume != "" {
			w.siblings, w.stale = slices.Insert(w.siblings, i, volume), true
		}
	}
}

// Release commits, and ends the segments of the logs for which moved is true.
func (w *Writer) Release(moved func(events.Log) bool) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for log, state := range w.logs {
		if state.open != nil && moved(log) {
			w.seal(state)
		}
	}
	return w.commit()
}

func (w *Writer) seal(state *logState) {
	state.open, state.Sealed, w.stale = nil, true, true
}

// Close commits, and marks the volume as complete. After an error the volume is as after a crash.
func (w *Writer) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if errors.Is(w.err, errClosed) {
		return nil
	}
	for _, state := range w.logs {
		w.seal(state)
	}
	err := w.flush()
	if err == nil {
		err = w.writeInventory(true)
	}
	w.err = errClosed
	if err != nil {
		return fmt.Errorf("close archive: %w", err)
	}
	return nil
}

func (w *Writer) fail(err error) error {
	w.err = fmt.Errorf("%w: %w", ErrWriterFailed, err)
	return w.err
}

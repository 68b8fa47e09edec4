// Package history reads a log's records from wherever they are: the broker's
// stream, and for those that have left it, mounted archives.
package history

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

const (
	parallelReads = 8
	// The archive's folders are searched for new volumes this often.
	reopenAfter = 30 * time.Second
)

// ErrGone means that records were chained but can no longer be read here.
var ErrGone = errors.New("no longer in the stream, and in no mounted archive; mount the archive with AUDITLINE_ARCHIVE_DIR")

// ErrNoArchive means that no archive is mounted.
var ErrNoArchive = errors.New("no archive is mounted here; set AUDITLINE_ARCHIVE_DIR")

// History is one deployment's records. It is safe for concurrent use.
type History struct {
	Bus *bus.Bus
	// Archives are the folders of the mounted archives, if any.
	Archives []string
	Log      *slog.Logger

	mu     sync.Mutex
	reader *archive.Reader
	opened time.Time
}

// Archive returns the mounted archives. They need not exist until they are read.
func (h *History) Archive() (*archive.Reader, error) {
	if len(h.Archives) == 0 {
		return nil, ErrNoArchive
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.reader == nil || h.reader.Deployment() == "" || time.Since(h.opened) > reopenAfter {
		reader, err := archive.Open(h.Archives...)
		if err != nil {
			return nil, err
		}
		h.reader, h.opened = reader, time.Now()
	}
	if theirs, ours := h.reader.Deployment(), h.Bus.Deployment().ID; theirs != "" && theirs != ours {
		return nil, fmt.Errorf("the mounted archive is of deployment %s and the broker of %s; correct AUDITLINE_ARCHIVE_DIR", theirs, ours)
	}
	return h.reader, nil
}

// Held is a log's head, and the part of the log that can still be read.
type Held struct {
	bus.Tip
	// First is the id from which all records up to the head can be read.
	First uint64
	// Readable holds the seq of every event that can be read.
	Readable events.RangeSet
}

// Held finds out what can be read of each log. Where the archive fails, that is
// logged and only the stream counts, so that one bad file stalls no other log.
func (h *History) Held(ctx context.Context, tips ...bus.Tip) ([]Held, error) {
	held := make([]Held, len(tips))
	for i, tip := range tips {
		held[i] = Held{Tip: tip, Readable: tip.Seqs}
	}
	usage, err := h.Bus.Usage(ctx, bus.ChainedStream)
	// A restored stream begins with heads alone, although nothing has left it.
	if err != nil || usage.FirstSeq <= 1 && h.Bus.Deployment().State == bus.Original {
		return held, err
	}
	floors := make([]chain.Head, len(tips))
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallelReads)
	for i := range tips {
		group.Go(func() (err error) {
			floors[i], err = h.floor(groupCtx, tips[i])
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	open := sync.OnceValues(h.Archive)
	var failure error
	for i, floor := range floors {
		if floor.Next == 0 {
			continue
		}
		var ids, seqs events.RangeSet
		reader, err := open()
		if err == nil {
			ids, seqs, err = reader.Present(tips[i].Log)
		}
		if err != nil && !errors.Is(err, ErrNoArchive) && !errors.Is(err, archive.ErrNotHeld) {
			ids, seqs, failure = nil, nil, err
		}
		held[i].narrow(floor, ids, seqs)
	}
	if failure != nil {
		h.Log.Warn("events in the archive are not offered, since it cannot be read", "error", failure)
	}
	return held, nil
}

// narrow leaves out what lies before floor, apart from the archived ids and seqs.
func (h *Held) narrow(floor chain.Head, ids, seqs events.RangeSet) {
	h.Readable = h.Seqs.Subtract(floor.Seqs.Subtract(seqs))
	h.First = min(floor.Next, h.Next)
	if i := slices.IndexFunc(ids, func(r events.Range) bool { return r.First < h.First && h.First <= r.Last+1 }); i >= 0 {
		h.First = ids[i].First
	}
}

// floor returns the head before the oldest of a log's runs in the stream.
func (h *History) floor(ctx context.Context, tip bus.Tip) (chain.Head, error) {
	for commit, err := range h.Bus.Runs(ctx, tip.Log, nil) {
		return commit.Before, err
	}
	return tip.Head, nil
}

// Of is Held for one log, whose head it reads first.
func (h *History) Of(ctx context.Context, log events.Log) (Held, error) {
	tip, err := h.Bus.Head(ctx, log)
	if err != nil {
		return Held{}, err
	}
	held, err := h.Held(ctx, tip)
	if err != nil {
		return Held{}, err
	}
	return held[0], nil
}

package archive

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/pkg/events"
)

// recovery is the work of one start.
type recovery struct {
	*Writer
	// adopting means that files are signed as they are found.
	adopting bool
}

// recover loads the inventory and looks into the segments that changed since it was written.
func (w *Writer) recover() error {
	volume := Volume{Dir: w.options.Dir}
	paths, _, err := volume.LogPaths()
	if err != nil {
		return err
	}
	r := recovery{Writer: w}
	if err := r.loadInventory(volume); err != nil {
		return err
	}
	listed := make(map[string]*logState, len(w.logs))
	for log, state := range w.logs {
		listed[LogPath(log)] = state
	}
	for _, path := range paths {
		if err := r.recoverLog(path, listed[path]); err != nil {
			return fmt.Errorf("recover %s: %w", path, err)
		}
		delete(listed, path)
	}
	for path := range listed {
		r.damaged(fmt.Errorf("the folder %s is missing", path))
	}
	// The process that was killed may not have synced the folders it made.
	for _, segment := range w.dirty {
		w.dirtyDirs[filepath.Dir(filepath.Dir(segment.Base))], w.dirtyDirs[w.options.Dir] = true, true
	}
	return w.flush()
}

func (r *recovery) loadInventory(volume Volume) error {
	signed, inventory, doubt := volume.ReadInventory()
	if doubt != nil && !isDamage(doubt) {
		return doubt
	}
	var err error
	identity := inventory.Identity
	if signed != nil {
		doubt = r.vouches(signed)
	} else if identity, err = volume.identify(); err != nil {
		return err
	} else if doubt == nil && holdsSegments(volume.Dir, 2) {
		doubt = errors.New("the file is missing, though the folder holds segments")
	}
	if identity.Deployment != "" && identity.Deployment != r.options.Deployment {
		return fmt.Errorf("it belongs to deployment %q, not %q: use another folder", identity.Deployment, r.options.Deployment)
	}
	if doubt != nil {
		if !r.options.Adopt {
			return fmt.Errorf("%w: %s: %w; give the earlier public key as a trusted key, or check the archive with `auditline verify` and then adopt it",
				ErrNotAdopted, InventoryName, doubt)
		}
		r.adopting = true
		r.options.Log.Warn("adopting the archive: what it holds now is signed as it is", "reason", doubt)
	}
	if signed != nil {
		r.volume = inventory.Volume
	}
	if !r.options.Adopt {
		r.siblings = inventory.Siblings
	}
	for _, entry := range inventory.Entries {
		r.logs[entry.Log] = &logState{Entry: entry}
	}
	return nil
}

// vouches returns nil if a statement is one that this writer can build on.
func (w *Writer) vouches(signed []byte) error {
	if w.options.Signer != nil {
		return w.keys.Check(signed)
	}
	if checkpoint.IsSigned(signed) {
		return errors.New("it is signed, and no signing key is set")
	}
	return nil
}

func (r *recovery) damaged(err error) {
	r.options.Metrics.damaged.Inc()
	r.options.Log.Error("committed records were changed or deleted; they are left as they are, and `auditline verify` reports them", "error", err)
}

func (r *recovery) recoverLog(path string, state *logState) error {
	dir := filepath.Join(r.options.Dir, path)
	listing, err := ListLog(dir)
	if err != nil {
		return err
	}
	if state == nil {
		state = &logState{}
	}
	listed := state.Entry
	listed.Held = append(events.RangeSet(nil), listed.Held...)
	lastFound := len(listed.Held) == 0
	for _, segment := range listing.Segments {
		held, last := listed.Held.Contains(segment.First), len(listed.Held) > 0 && segment.First == listed.Last
		lastFound = lastFound || last
		if !r.adopting && held && (!last || hasSize(segment.Trail(), listed.End.Trail) && hasSize(segment.Bodies(), listed.End.Bodies)) {
			continue
		}
		promised := segment.First
		if last {
			promised = listed.End.Next
		}
		if err := r.recoverSegment(path, segment, state, promised); isDamage(err) {
			r.damaged(err)
		} else if err != nil {
			return err
		}
	}
	if !lastFound && len(listing.Pruned) == 0 {
		r.damaged(fmt.Errorf("%s is missing", SegmentAt(dir, listed.Last).Trail()))
	}
	if state.Sealed = true; len(state.Held) > 0 {
		r.logs[state.Log] = state
	}
	return nil
}

func hasSize(path string, size int64) bool {
	info, err := os.Stat(path)
	return err == nil && info.Size() == size
}

// recoverSegment keeps what a checkpoint or a MAC vouches for, and sets the rest
// aside. The inventory has promised the records before the given id. If anything
// that was committed is amiss, it touches no file and returns a *Damage.
func (r *recovery) recoverSegment(path string, segment Segment, state *logState, promised uint64) error {
	stored, signed, err := segment.ReadCheckpoint()
	if err != nil && !isDamage(err) {
		return err
	}
	trusted := stored != nil && r.vouches(stored) == nil && signed.Size > segment.First &&
		signed.Deployment == r.options.Deployment && LogPath(signed.Log) == path
	if !trusted {
		signed = checkpoint.Checkpoint{Size: segment.First}
	}
	if !r.adopting && (signed.Size < promised || !trusted && exists(segment.Checkpoint())) {
		return &Damage{Path: segment.Checkpoint(), Record: segment.First, Problem: "missing, out of date or not signed by a trusted key"}
	}
	tail, err := r.followTail(path, segment, signed)
	if err != nil && !isDamage(err) {
		return err
	}
	reached := max(tail.end.Next, segment.First)
	if reached < max(signed.Size, promised) || reached == segment.First && state.Held.Contains(segment.First) {
		if trusted {
			state.promise(segment.First, signed, tail.head.Kind)
		}
		return errors.Join(err, &Damage{Path: segment.Trail(), Record: segment.First, Problem: "does not hold what was committed"})
	}
	// After a power cut the segment before may have lost its end, and a link past that hole must not be confirmed.
	orphan := !trusted && !r.adopting && segment.First > 0 && !state.Held.Contains(segment.First-1)
	if reached == segment.First || orphan {
		return r.setAside(segment, Position{})
	}
	if err := r.setAside(segment, tail.end); err != nil {
		return err
	}
	if len(state.Held) == 0 {
		state.Log, state.Kind = tail.log, tail.head.Kind
	}
	state.took(segment.First, tail.end, &tail.head)
	r.dirty = append(r.dirty, tail)
	return nil
}

// promise keeps records in the inventory that are signed, though their files are damaged.
func (e *Entry) promise(first uint64, signed checkpoint.Checkpoint, kind chain.Kind) {
	if len(e.Held) == 0 {
		if e.Log, e.Kind, e.Last = signed.Log, kind, first; !kind.Valid() {
			e.Kind = chain.Collected
		}
	}
	if signed.Size > e.Size() {
		e.Root = signed.Root
	}
	e.Held.AddRange(events.Range{First: first, Last: signed.Size - 1})
}

// followTail reads from the last stored head before the checkpoint, and returns
// the last state that is vouched for, whose end is zero if there is none.
func (r *recovery) followTail(path string, segment Segment, signed checkpoint.Checkpoint) (*growing, error) {
	tail := &growing{Segment: segment}
	files, err := segment.Open()
	if err != nil {
		return tail, err
	}
	defer files.Close()
	tail.log, tail.head.Kind = files.Header.Log, files.Header.Head.Kind
	if err := files.Belongs(path); err != nil {
		return tail, err
	}
	index, err := files.Index()
	if err != nil || len(index.Stretches) == 0 {
		return tail, err
	}
	cursor, err := files.Seek(index.stretchOf(max(signed.Size, 1) - 1).From)
	if err != nil {
		return tail, err
	}
	origin := checkpoint.Origin(r.options.Deployment, tail.log)
	for cursor.At.Next < index.End.Next {
		if _, err := cursor.Next(); err != nil {
			return tail, err
		}
		switch size := cursor.At.Next; {
		case size < signed.Size:
			continue
		case size == signed.Size && cursor.Head.Frontier.Root() == signed.Root:
		case size > signed.Size && max(tail.end.Next, segment.First) >= signed.Size &&
			(r.adopting || cursor.mac == blockMAC(r.options.Signer, origin, &cursor.Head)):
		default:
			return tail, nil
		}
		tail.head, tail.end = cursor.Head, cursor.At
	}
	return tail, nil
}

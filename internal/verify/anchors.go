package verify

import (
	"context"
	"fmt"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/syncer/peer"
	"github.com/auditline/auditline/internal/textin"
	"github.com/auditline/auditline/pkg/events"
)

// A checkpoint takes about 250 bytes, so this is room for a million logs.
const maxSavedFile = 256 << 20

// Anchor is a state of a log that is known from outside the archive.
type Anchor struct {
	// A witness holds logs under its own deployment, so its anchors name none.
	checkpoint.Checkpoint
	// Source names the file or peer.
	Source string
	// Optional means that the archive need not hold the log, and MayLead that it may hold less.
	Optional, MayLead bool

	signed []byte
}

// LoadSaved reads checkpoints that were saved earlier. If there are keys, they must have signed each.
func LoadSaved(path string, keys checkpoint.Keys) ([]Anchor, error) {
	list, err := textin.ReadFile(path, maxSavedFile)
	if err != nil {
		return nil, err
	}
	anchors, err := parseAnchors(list, path, keys)
	if err == nil && len(anchors) == 0 {
		err = fmt.Errorf("%s holds no checkpoint: give a file that `auditline verify --save` wrote", path)
	}
	return anchors, err
}

func parseAnchors(list []byte, source string, keys checkpoint.Keys) ([]Anchor, error) {
	var anchors []Anchor
	for i, signed := range checkpoint.Split(list) {
		parsed, err := checkpoint.Parse(signed)
		if err == nil && len(keys) > 0 {
			err = keys.Check(signed)
		}
		if err != nil {
			return nil, fmt.Errorf("checkpoint %d from %s: %w", i+1, source, err)
		}
		if parsed.Size > 0 {
			anchors = append(anchors, Anchor{Checkpoint: parsed, Source: source, signed: signed})
		}
	}
	return anchors, nil
}

// Witness says how to take a peer's word.
type Witness struct {
	Peer *peer.Peer
	// With Keys the peer's signed checkpoints are used, and without them its live heads.
	Keys checkpoint.Keys
	// Shared means that the peer also mirrors other sites, so a log that only it has is no alarm.
	Shared bool
}

// Anchors asks the witness what it has seen. Call it before Run, so that the archive is the newer of the two.
func (w Witness) Anchors(ctx context.Context) ([]Anchor, error) {
	source := w.Peer.String()
	listing, err := w.Peer.List(ctx)
	switch {
	case err != nil:
		return nil, fmt.Errorf("ask %s: %w", source, err)
	case !listing.Lossless:
		return nil, fmt.Errorf("%s keeps no hashes, so it cannot be a witness: use an auditline syncer", source)
	case listing.Skipped != nil:
		return nil, fmt.Errorf("ask %s: %w", source, listing.Skipped)
	}
	var anchors []Anchor
	mirrored := map[events.Log]bool{}
	for _, head := range listing.Heads {
		log := head.Log
		if mirrored[log] = head.Kind == chain.Mirrored; head.Size > 0 {
			anchors = append(anchors, Anchor{Checkpoint: checkpoint.Checkpoint{Log: log, Size: head.Size, Root: head.Root}, Source: source})
		}
	}
	if len(w.Keys) > 0 {
		list, err := w.Peer.Checkpoints(ctx)
		if err != nil {
			return nil, fmt.Errorf("ask %s: %w", source, err)
		}
		if anchors, err = parseAnchors(list, source, w.Keys); err != nil {
			return nil, err
		}
	}
	for i := range anchors {
		// A log that began at the peer is at most copied here, and the copy may lag.
		a := &anchors[i]
		a.Deployment, a.signed, a.MayLead = "", nil, !mirrored[a.Log]
		a.Optional = a.MayLead || w.Shared
	}
	if len(anchors) == 0 {
		return nil, fmt.Errorf("%s has no checkpoint to compare with: it mirrors nothing yet, or the credential may read no log", source)
	}
	return anchors, nil
}

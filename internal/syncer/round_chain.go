package syncer

import (
	"context"
	"errors"
	"fmt"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/history"
	"github.com/auditline/auditline/internal/syncer/site"
	"github.com/auditline/auditline/pkg/codec"
)

// recordsPerPush keeps usual requests far below a peer's body limit.
const recordsPerPush = 100_000

// syncChain checks that one side's chain continues the other's, and then
// lengthens the shorter if it is a copy.
func (r *round) syncChain(ctx context.Context, p *pair) error {
	if err := r.refresh(ctx, p); err != nil {
		return err
	}
	if found, err := r.compare(ctx, p); err != nil {
		return err
	} else if found != nil {
		return r.diverged(ctx, p, found)
	}
	if p.theirs.Origin() && !p.wasOrigin && !p.ourOwn() && (r.Pull || p.ours.Next > 0) {
		if err := r.local.RememberOrigin(ctx, r.peer.String(), p.log); err != nil {
			return err
		}
	}
	switch {
	case r.Push && p.ours.Next > p.theirs.Size && !p.theirs.Origin():
		return r.pushChain(ctx, p)
	case r.Pull && p.theirs.Size > p.ours.Next && !p.ourOwn():
		return r.pullChain(ctx, p)
	}
	return nil
}

func (p *pair) theirsIsShort() bool {
	return (p.theirs.Origin() || p.wasOrigin) && p.ours.Kind == chain.Mirrored && p.theirs.Size < p.ours.Next
}

func (p *pair) oursIsShort() bool {
	return p.ourOwn() && p.theirs.Kind == chain.Mirrored && p.ours.Next < p.theirs.Size
}

// refresh asks again an origin that seems short. The copy may have grown by
// another path since the origin's head was read. Our own was read last already.
func (r *round) refresh(ctx context.Context, p *pair) (err error) {
	if p.theirsIsShort() {
		p.theirs, err = r.peer.Head(ctx, p.log)
	}
	return err
}

// compare finds the first record at which the two sides disagree, if any.
func (r *round) compare(ctx context.Context, p *pair) (*site.Divergence, error) {
	ours := r.local.Hashes(ctx, p.ours.Tip)
	theirs := func(id uint64) (codec.Hash, error) {
		if id+1 == p.theirs.Size {
			return p.theirs.Hash, nil
		}
		return r.peer.Hash(ctx, p.log, id)
	}
	// A record's hash is known from the record after it too.
	oldest, common := max(p.ours.First, p.theirs.First, 1)-1, min(p.ours.Next, p.theirs.Size)
	found, err := site.FirstDifference(oldest, common, ours, theirs)
	if found != nil {
		return found, nil
	}
	// The hash beside a missing record is only for the notice, so any known one will do.
	switch {
	case p.theirsIsShort():
		return &site.Divergence{ID: common, Ours: hashOr(ours, common, p.ours.Hash)}, nil
	case p.oursIsShort():
		return &site.Divergence{ID: common, Theirs: hashOr(theirs, common, p.theirs.Hash)}, nil
	}
	return nil, err
}

func hashOr(hashes site.Hashes, id uint64, fallback codec.Hash) codec.Hash {
	if hash, err := hashes(id); err == nil && hash != (codec.Hash{}) {
		return hash
	}
	return fallback
}

// diverged raises the alarm here and, when pushing, at the peer, which checks for itself.
func (r *round) diverged(ctx context.Context, p *pair, found *site.Divergence) error {
	found.Log, found.Peer = p.log, r.peer.String()
	err := r.local.Diverged(ctx, found)
	if r.Push && p.theirs.Size > 0 {
		err = errors.Join(err, r.peer.Show(ctx, p.log, found.ID, found.Ours))
	}
	return err
}

func (r *round) pushChain(ctx context.Context, p *pair) error {
	if p.theirs.Size < p.ours.First {
		return fmt.Errorf("the peer needs records %d to %d, which are %w", p.theirs.Size, p.ours.First-1, history.ErrGone)
	}
	for from := p.theirs.Size; from < p.ours.Next; from += recordsPerPush {
		to := min(from+recordsPerPush, p.ours.Next)
		if err := r.peer.Mirror(ctx, p.log, framesOf(ctx, r.local, p.log, from, to)); err != nil {
			return err
		}
		r.pushed.Add(to - from)
	}
	return nil
}

func (r *round) pullChain(ctx context.Context, p *pair) error {
	next := p.ours.Next
	if next < p.theirs.First {
		return fmt.Errorf("at the peer, records %d to %d are %w there", next, p.theirs.First-1, history.ErrGone)
	}
	for frame, err := range r.peer.Frames(ctx, p.log, next, p.theirs.Size) {
		if err != nil {
			return fmt.Errorf("records: %w", err)
		}
		if frame.Before.Next != next || frame.After.Next > p.theirs.Size || frame.After.Next == p.theirs.Size && frame.After.Hash != p.theirs.Hash {
			return fmt.Errorf("the peer's records from %d do not lead to the head that it showed", next)
		}
		added, err := r.local.Mirror(ctx, r.peer.String(), frame)
		r.pulled.Add(added)
		if err != nil {
			return err
		}
		next = frame.After.Next
	}
	if next < p.theirs.Size {
		return fmt.Errorf("the peer showed %d records, but sent them only up to %d", p.theirs.Size, next)
	}
	return nil
}

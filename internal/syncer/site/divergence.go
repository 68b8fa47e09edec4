package site

import (
	"context"
	"errors"
	"fmt"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

// ErrDiverged is matched by every *Divergence.
var ErrDiverged = errors.New("histories differ")

// Divergence is the first record at which a peer's history is not ours.
type Divergence struct {
	Log  events.Log
	Peer string
	ID   uint64
	// Ours and Theirs are the record's hashes. The hash is zero for an origin that lacks the record.
	Ours, Theirs codec.Hash
	// OrEarlier is set if the records before ID could not be compared.
	OrEarlier bool
}

func (d *Divergence) Error() string {
	switch {
	case d.Theirs == codec.Hash{}:
		return fmt.Sprintf("log %v: its origin %s shows a shorter history than the one held here: record %d is the first that it lacks; our copy is kept", d.Log, d.Peer, d.ID)
	case d.Ours == codec.Hash{}:
		return fmt.Sprintf("log %v: this site is its origin, but has a shorter history than %s: record %d is the first that is missing here; both copies are kept", d.Log, d.Peer, d.ID)
	}
	place := fmt.Sprintf("record %d", d.ID)
	if d.OrEarlier {
		place += " or earlier"
	}
	return fmt.Sprintf("log %v: the history of %s differs from the one held here, first at %s (hash %v there, %v here); our copy is kept", d.Log, d.Peer, place, d.Theirs, d.Ours)
}

// Is makes errors.Is match ErrDiverged.
func (d *Divergence) Is(target error) bool { return target == ErrDiverged }

// Diverged reports d in the chain and the metrics. It returns d, with
// whatever kept it from being recorded.
func (s *Site) Diverged(ctx context.Context, d *Divergence) error {
	s.metrics.divergences.Inc()
	facts := []events.Field{number("RECORD_ID", d.ID), {Name: "OUR_HASH", Value: d.Ours.String()}, {Name: "THEIR_HASH", Value: d.Theirs.String()}}
	return errors.Join(d,
		s.mark(ctx, divergedPrefix, d.Log),
		s.record(ctx, newNotice(ActionDiverged, events.Failure, d.Peer, d.Log, d.Error(), facts)))
}

// Witness checks a peer's word that its record id has the given hash, or with
// the zero hash that it is the origin and ends before that record.
func (s *Site) Witness(ctx context.Context, from string, log events.Log, id uint64, theirs codec.Hash) error {
	if log.Host == NoticeHost {
		return errReserved
	}
	tip, err := s.Bus.Head(ctx, log)
	if err != nil {
		return err
	}
	d := Divergence{Log: log, Peer: from, ID: id, Theirs: theirs}
	if id < tip.Next {
		if d.Ours, err = s.Hash(ctx, tip, id); err != nil {
			return err
		}
	}
	// A copy may be behind, and only a copy can show that an origin is.
	copied := tip.Next == 0 || tip.Kind == chain.Mirrored
	if d.Ours == theirs || id >= tip.Next && copied || theirs == (codec.Hash{}) && !copied {
		return nil
	}
	if id >= tip.Next {
		d.ID = tip.Next
	}
	return s.Diverged(ctx, &d)
}

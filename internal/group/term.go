package group

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/auditline/auditline/internal/bus"
)

// WindDown is how long work may go on storing its progress after its term has ended.
const WindDown = 10 * time.Second

// ErrLost means that a term's partitions have gone to another replica.
var ErrLost = errors.New("the partitions have moved to another replica")

// Term is one stretch of work on a fixed set of partitions.
type Term struct {
	Bus        *bus.Bus
	Sink       string
	Log        *slog.Logger
	Partitions []int
	// Start is the roster as the term began. It comes from a successful write,
	// so no write of an earlier term can still land.
	Start Roster
	// Rewound is set if the broker had lost messages that the sink had taken.
	Rewound bool
	// Ready is to be called with nil once the work is under way.
	Ready func(error)

	member *Member
	id     string
}

func (t *Term) holds(r *Roster) bool {
	return !slices.ContainsFunc(t.Partitions, func(p int) bool { return p >= len(r.Slots) || r.Slots[p].Term != t.id })
}

// Update changes the roster if the term still holds its partitions, and otherwise
// returns ErrLost. change may be called several times. After any error the change
// may or may not be stored: the next term's Start tells.
func (t *Term) Update(ctx context.Context, change func(*Roster)) (Roster, error) {
	return t.member.update(ctx, func(r *Roster) error {
		if !t.holds(r) {
			return ErrLost
		}
		change(r)
		return nil
	})
}

// Resume sets Start and Rewound anew, for work that goes on after a failure. It
// moves positions back if the broker has lost what they point at.
func (t *Term) Resume(ctx context.Context) error {
	t.Rewound = false
	roster, _, err := Read(ctx, t.Bus, t.Sink)
	if err != nil {
		return err
	}
	safe := map[bus.Position]bus.Position{}
	var positions []bus.Position
	for _, partition := range t.Partitions {
		positions = append(positions, roster.Slots[partition].Position)
	}
	for _, intent := range roster.Intents {
		positions = append(positions, intent.To)
	}
	for _, position := range positions {
		if _, done := safe[position]; !done {
			if safe[position], err = t.Bus.Recheck(ctx, position); err != nil {
				return err
			}
			t.Rewound = t.Rewound || safe[position] != position
		}
	}
	if t.Rewound {
		t.Log.Error("the broker has lost messages that it had acknowledged; reading again from before them")
	}
	t.Start, err = t.Update(ctx, func(r *Roster) {
		for _, partition := range t.Partitions {
			if to, checked := safe[r.Slots[partition].Position]; checked {
				r.Slots[partition].Position = to
			}
		}
		r.Intents = slices.DeleteFunc(r.Intents, func(intent Intent) bool {
			to, checked := safe[intent.To]
			return checked && to != intent.To
		})
	})
	return err
}

// Positions returns where each of the term's partitions stands in a roster.
func (t *Term) Positions(r Roster) []bus.Position {
	positions := make([]bus.Position, len(t.Partitions))
	for i, partition := range t.Partitions {
		positions[i] = r.Slots[partition].Position
	}
	return positions
}

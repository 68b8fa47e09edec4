// Package group shares a sink's partitions among its replicas.
//
// The replicas of one sink keep one Roster in JetStream's key-value store and
// change it by compare-and-swap. It says who owns each partition and how far
// that partition has been taken. A replica's progress is stored only while the
// roster still names it, so one that was paused finds out before it commits.
package group

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/wire"
	"github.com/auditline/auditline/pkg/events"
)

// Roster is the state that a sink's replicas share.
type Roster struct {
	Members map[string]Presence `msgpack:"members"`
	Slots   []Slot              `msgpack:"slots"`
	// Intents are inserts that may or may not have happened.
	Intents []Intent `msgpack:"intents"`
	// Volumes holds a number for each volume that has data: for RECORDSTREAM
	// files, that of its last commit.
	Volumes map[string]uint64 `msgpack:"volumes"`
	// Unsound logs have records below the positions that the archive could not take.
	Unsound []events.Log `msgpack:"unsound,omitempty"`
}

// Presence is a member's sign of life.
type Presence struct {
	// Name is for people: the host and process.
	Name string `msgpack:"name"`
	// Beat is the member's clock at its last write, in nanoseconds. Other members
	// only watch whether it changes.
	Beat int64 `msgpack:"beat"`
}

// Slot is one partition.
type Slot struct {
	Owner string `msgpack:"owner"`
	// Term is new whenever an owner starts work, and fences all earlier work.
	Term string `msgpack:"term"`
	// Position is the last message that the sink has taken for good.
	Position bus.Position `msgpack:"position"`
}

// Intent is a range of messages that is to be inserted under one token. Whoever
// owns one of its partitions next repeats exactly that insert.
type Intent struct {
	Token      string `msgpack:"token"`
	Partitions []int  `msgpack:"partitions"`
	// From holds a position for each of Partitions.
	From []bus.Position `msgpack:"from"`
	To   bus.Position   `msgpack:"to"`
}

var rosterFormat = wire.Format[Roster]{Letter: 'G', Version: 1, Limit: bus.MaxPayload}

// Read returns a sink's roster and its entry, whose revision is 0 if no replica has joined yet.
func Read(ctx context.Context, b *bus.Bus, sink string) (Roster, bus.Entry, error) {
	var roster Roster
	entry, err := b.GetState(ctx, bus.GroupKey(sink))
	if err == nil {
		roster, err = rosterFormat.Decode(entry.Value)
	}
	// Starting afresh only repeats reading, since every sink skips what it holds.
	if errors.Is(err, bus.ErrNotFound) || errors.Is(err, wire.ErrMalformed) {
		roster, err = Roster{Slots: make([]Slot, b.Deployment().Partitions)}, nil
	}
	if err == nil {
		err = roster.validate(b.Deployment().Partitions)
	}
	if err != nil {
		return Roster{}, entry, fmt.Errorf("read roster of %s: %w", sink, err)
	}
	return roster.clone(), entry, nil
}

func (r *Roster) validate(partitions int) error {
	if len(r.Slots) != partitions {
		return fmt.Errorf("it has %d partitions and the streams had %d: restart this stage", len(r.Slots), partitions)
	}
	for _, intent := range r.Intents {
		outside := func(p int) bool { return p < 0 || p >= partitions }
		if len(intent.From) == 0 || len(intent.From) != len(intent.Partitions) || slices.ContainsFunc(intent.Partitions, outside) {
			return fmt.Errorf("%w: bad intent", wire.ErrMalformed)
		}
	}
	return nil
}

// clone also makes the maps writable. Intents are never changed in place.
func (r *Roster) clone() Roster {
	c := Roster{
		Members: map[string]Presence{}, Volumes: map[string]uint64{},
		Slots: slices.Clone(r.Slots), Intents: slices.Clone(r.Intents), Unsound: slices.Clone(r.Unsound),
	}
	maps.Copy(c.Members, r.Members)
	maps.Copy(c.Volumes, r.Volumes)
	return c
}

// Owned lists a member's partitions.
func (r *Roster) Owned(member string) []int {
	var owned []int
	for partition, slot := range r.Slots {
		if slot.Owner == member {
			owned = append(owned, partition)
		}
	}
	return owned
}

// share returns what a member should own now: what it has, less any surplus,
// plus free partitions up to its even share. Few partitions move this way.
func (r *Roster) share(member string) []int {
	members := slices.Sorted(maps.Keys(r.Members))
	rank, present := slices.BinarySearch(members, member)
	if !present {
		return nil
	}
	quota := len(r.Slots) / len(members)
	if rank < len(r.Slots)%len(members) {
		quota++
	}
	share := slices.Concat(r.Owned(member), r.Owned(""))
	share = share[:min(quota, len(share))]
	slices.Sort(share)
	return share
}

// assign makes partitions the member's only ones.
func (r *Roster) assign(member, term string, partitions []int) {
	for partition := range r.Slots {
		slot := &r.Slots[partition]
		if slices.Contains(partitions, partition) {
			slot.Owner, slot.Term = member, term
		} else if slot.Owner == member {
			slot.Owner, slot.Term = "", ""
		}
	}
}

func (r *Roster) remove(member string) {
	delete(r.Members, member)
	r.assign(member, "", nil)
}

// Advance moves partitions forward to a position.
func (r *Roster) Advance(partitions []int, to bus.Position) {
	for _, partition := range partitions {
		if slot := &r.Slots[partition]; slot.Position.Seq < to.Seq {
			slot.Position = to
		}
	}
}

// Intend notes that an insert is about to be made.
func (r *Roster) Intend(intent Intent) {
	if !slices.ContainsFunc(r.Intents, intent.is) {
		r.Intents = append(r.Intents, intent)
	}
}

// Settle notes that an intent has been carried out.
func (r *Roster) Settle(intent Intent) {
	r.Advance(intent.Partitions, intent.To)
	r.Intents = slices.DeleteFunc(r.Intents, intent.is)
}

func (i Intent) is(other Intent) bool { return i.Token == other.Token }

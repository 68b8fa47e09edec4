package group

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/retry"
)

const (
	pollInterval = 400 * time.Millisecond
	beatInterval = 2 * time.Second
	// DeadAfter is how long a member may be silent before its partitions move.
	DeadAfter = 8 * time.Second
	// leaveTimeout bounds a clean stop while the broker is away.
	leaveTimeout = 2 * time.Second
)

// Member is one replica of a sink.
type Member struct {
	bus      *bus.Bus
	sink     string
	id, name string
	log      *slog.Logger

	// mu is held across each read or write of the roster.
	mu       sync.Mutex
	roster   Roster
	revision uint64
	fresh    bool
	wrote    time.Time
	silences map[string]silence
	polled   time.Time
}

// silence is how long a member's beat has been seen to stand still.
type silence struct {
	beat int64
	time time.Duration
}

// NewMember returns a replica that has not joined yet. One that comes back with
// its earlier id resumes at once; an empty id means a new one.
func NewMember(b *bus.Bus, sink, id string, log *slog.Logger) *Member {
	host, _ := os.Hostname()
	return &Member{
		bus: b, sink: sink, id: cmp.Or(id, rand.Text()), log: log.With("sink", sink),
		name: fmt.Sprintf("%s[%d]", host, os.Getpid()),
	}
}

// Run takes part in the group until ctx ends, and then hands its partitions back.
//
// It calls work for each term, which lasts while the member's partitions stay the
// same. When work's context ends, work should store its progress and return. If work
// fails, a new term starts from the stored progress. ready hears of each change.
func (m *Member) Run(ctx context.Context, ready func(error), work func(context.Context, *Term) error) {
	for ctx.Err() == nil {
		_ = retry.Until(ctx, m.log, "work on partitions", func() error {
			err := m.runTerm(ctx, ready, work)
			if err != nil && ctx.Err() == nil {
				ready(err)
			}
			return err
		})
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaveTimeout)
	defer cancel()
	if _, err := m.update(ctx, func(r *Roster) error { r.remove(m.id); return nil }); err != nil {
		m.log.Warn("partitions were not handed back, and will move when this replica is missed", "error", err)
	}
}

func (m *Member) runTerm(ctx context.Context, ready func(error), work func(context.Context, *Term) error) error {
	term, err := m.begin(ctx, ready)
	if err != nil {
		return err
	}
	working, endTerm := context.WithCancel(ctx)
	defer endTerm()
	// The member keeps beating while work winds down, however the term ended.
	watching, stopWatching := context.WithCancel(context.WithoutCancel(ctx))
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for retry.Sleep(watching, pollInterval) {
			roster, err := m.poll(watching)
			if err == nil && (!term.holds(&roster) || !slices.Equal(roster.share(m.id), term.Partitions)) {
				endTerm()
			}
		}
	})
	if len(term.Partitions) == 0 {
		ready(nil)
		<-working.Done()
	} else {
		err = work(working, term)
	}
	stopWatching()
	watcher.Wait()
	if errors.Is(err, ErrLost) || working.Err() != nil && errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func (m *Member) begin(ctx context.Context, ready func(error)) (*Term, error) {
	known := m.bus.Deployment()
	if found, err := m.bus.Load(ctx); err != nil {
		return nil, err
	} else if known.ID != "" && known.ID != found.ID {
		m.log.Warn("the broker now serves another deployment", "was", known.ID, "is", found.ID)
	}
	// Terms may fail faster than the watcher polls, and the dead must still be noticed.
	if _, err := m.poll(ctx); err != nil {
		return nil, err
	}
	term := &Term{Bus: m.bus, Sink: m.sink, Log: m.log, Ready: ready, member: m, id: rand.Text()}
	var before []int
	_, err := m.update(ctx, func(r *Roster) error {
		before, term.Partitions = r.Owned(m.id), r.share(m.id)
		r.assign(m.id, term.id, term.Partitions)
		return nil
	})
	if err != nil {
		return nil, err
	}
	if !slices.Equal(before, term.Partitions) {
		m.log.Info("partitions assigned", "partitions", term.Partitions)
	}
	return term, term.Resume(ctx)
}

// poll reads the roster, and writes it if a beat is due or another member has died.
func (m *Member) poll(ctx context.Context) (Roster, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.read(ctx); err != nil {
		return Roster{}, err
	}
	// Only time spent watching counts, so neither our own pause nor an outage of
	// the broker makes the others look dead.
	watched := min(time.Since(m.polled), 2500*time.Millisecond)
	m.polled = time.Now()
	silences := map[string]silence{}
	anyDead := false
	for id, presence := range m.roster.Members {
		s := silence{beat: presence.Beat}
		if last, seen := m.silences[id]; seen && last.beat == presence.Beat && id != m.id {
			s.time = last.time + watched
		}
		silences[id], anyDead = s, anyDead || s.time >= DeadAfter
	}
	m.silences = silences
	if _, present := m.roster.Members[m.id]; present && !anyDead && time.Since(m.wrote) < beatInterval {
		return m.roster, nil
	}
	return m.swap(ctx, func(r *Roster) error {
		for id, presence := range r.Members {
			if s := silences[id]; s.time >= DeadAfter && s.beat == presence.Beat {
				m.log.Warn("a replica has gone silent, so its partitions move", "replica", presence.Name)
				r.remove(id)
			}
		}
		return nil
	})
}

func (m *Member) read(ctx context.Context) error {
	roster, entry, err := Read(ctx, m.bus, m.sink)
	if m.fresh = err == nil; m.fresh {
		m.roster, m.revision = roster, entry.Revision
	}
	return err
}

func (m *Member) update(ctx context.Context, change func(*Roster) error) (Roster, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.swap(ctx, change)
}

// swap applies change, which may be called several times, and adds a beat.
func (m *Member) swap(ctx context.Context, change func(*Roster) error) (Roster, error) {
	for {
		if !m.fresh {
			if err := m.read(ctx); err != nil {
				return Roster{}, err
			}
		}
		next := m.roster.clone()
		next.Members[m.id] = Presence{Name: m.name, Beat: time.Now().UnixNano()}
		if err := change(&next); err != nil {
			return Roster{}, err
		}
		revision, err := m.bus.SwapState(ctx, bus.GroupKey(m.sink), m.revision, rosterFormat.Encode(&next))
		if m.fresh = err == nil; m.fresh {
			m.roster, m.revision, m.wrote = next, revision, time.Now()
			return next, nil
		}
		if !errors.Is(err, bus.ErrConflict) {
			return Roster{}, fmt.Errorf("write roster of %s: %w", m.sink, err)
		}
		// A cluster also refuses while another write is in flight.
		retry.Sleep(ctx, 2*time.Millisecond)
	}
}

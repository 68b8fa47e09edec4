package chaos

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/retry"
)

const (
	// faultInterval is the mean time between the starts of two faults.
	faultInterval = 1500 * time.Millisecond
	// Most faults are brief. One in three outlasts the time after which a replica counts as dead.
	briefFault, longFault = 4 * time.Second, 9 * time.Second
)

// plan deals faults from a shuffled deck of all kinds, and then from the next
// deck. A kind waits while all of its targets are claimed.
func (f *fleet) plan(seed uint64, count int) []fault {
	dice := rand.New(rand.NewPCG(seed, 0))
	between := func(low, high time.Duration) time.Duration {
		return (low + time.Duration(dice.Int64N(int64(high-low)))).Round(10 * time.Millisecond)
	}
	var deck []*faultKind
	for len(deck) < count {
		for _, i := range dice.Perm(len(faultKinds)) {
			deck = append(deck, &faultKinds[i])
		}
	}
	deck = deck[:count]
	var schedule []fault
	claimedUntil := map[string]time.Duration{}
	for now := time.Duration(0); len(deck) > 0; now += between(0, 2*faultInterval) {
		for i, kind := range deck {
			free := slices.DeleteFunc(slices.Clone(kind.targets(f)), func(m *member) bool {
				return slices.ContainsFunc(kind.claims(m), func(claim string) bool { return claimedUntil[claim] > now })
			})
			if len(free) == 0 {
				continue
			}
			next := fault{faultKind: kind, fleet: f, target: free[dice.IntN(len(free))], at: now, length: kind.lasts, variant: dice.IntN(2) == 0}
			if next.length == 0 && dice.IntN(3) == 0 {
				next.length = between(longFault, longFault+briefFault)
			} else if next.length == 0 {
				next.length = between(briefFault/20, briefFault)
			}
			for _, claim := range kind.claims(next.target) {
				claimedUntil[claim] = now + next.length
			}
			schedule, deck = append(schedule, next), slices.Delete(deck, i, i+1)
			break
		}
	}
	return schedule
}

func lengthOf(schedule []fault) (length time.Duration) {
	for _, f := range schedule {
		length = max(length, f.at+f.length)
	}
	return length
}

// carryOut starts the faults in their order, and returns when the last is undone.
// If one takes longer than planned, those that wait for it delay all later ones.
func (f *fleet) carryOut(schedule []fault) {
	claims := map[string]*sync.Mutex{}
	var running sync.WaitGroup
	defer running.Wait()
	var last time.Duration
	for i, next := range schedule {
		if !retry.Sleep(f.t.Context(), next.at-last) || f.t.Failed() {
			return
		}
		last = next.at
		var held []*sync.Mutex
		for _, claim := range next.claims(next.target) {
			if claims[claim] == nil {
				claims[claim] = new(sync.Mutex)
			}
			claims[claim].Lock()
			held = append(held, claims[claim])
		}
		running.Go(func() {
			f.note("fault %d: %s %s (%v, variant %v)", i+1, next.name, next.target.name, next.length, next.variant)
			next.inject(next)
			f.note("fault %d is over: %s %s", i+1, next.name, next.target.name)
			for _, claim := range held {
				claim.Unlock()
			}
		})
	}
}

package group

import (
	"reflect"
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/testenv"
)

func TestSharesSettleEvenlyAfterAnyJoinOrLeave(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		r := (&Roster{Slots: make([]Slot, rapid.IntRange(1, 32).Draw(t, "partitions"))}).clone()
		for _, n := range rapid.SliceOfN(rapid.IntRange(0, 6), 1, 12).Draw(t, "changes") {
			if id := strconv.Itoa(n); r.Members[id].Beat == 0 {
				r.Members[id] = Presence{Beat: 1}
			} else {
				r.remove(id)
			}
			// One round lets go of the surplus, and the next takes what is free.
			for range 2 {
				for _, n := range rapid.Permutation([]int{0, 1, 2, 3, 4, 5, 6}).Draw(t, "order") {
					r.assign(strconv.Itoa(n), "term", r.share(strconv.Itoa(n)))
				}
			}
			var sizes []int
			for id := range r.Members {
				sizes = append(sizes, len(r.Owned(id)))
			}
			if len(sizes) > 0 && (len(r.Owned("")) > 0 || slices.Max(sizes)-slices.Min(sizes) > 1) {
				t.Fatalf("shares are %v, and %v are free", sizes, r.Owned(""))
			}
		}
	})
}

var sampleRoster = Roster{
	Members: map[string]Presence{"a": {Name: "node[1]", Beat: 5}},
	Slots:   []Slot{{Owner: "a", Term: "t", Position: bus.Position{Seq: 3, Time: 4}}},
	Intents: []Intent{{Token: "x", Partitions: []int{0}, From: []bus.Position{{Seq: 3, Time: 4}}, To: bus.Position{Seq: 6, Time: 7}}},
	Volumes: map[string]uint64{"v": 2},
}

func TestGoldenRoster(t *testing.T) {
	got, err := rosterFormat.Decode(testenv.Golden(t, "roster-v1.bin", rosterFormat.Encode(&sampleRoster)))
	if err != nil || !reflect.DeepEqual(got, sampleRoster) {
		t.Error(got, err)
	}
}

func FuzzRoster(f *testing.F) {
	f.Add(rosterFormat.Encode(&sampleRoster))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := rosterFormat.Decode(data)
		if err != nil || r.validate(1) != nil {
			return
		}
		for _, intent := range slices.Clone(r.Intents) {
			r.Settle(intent)
		}
		if len(r.Intents) > 0 {
			t.Fatal("an intent cannot be settled")
		}
	})
}

package history

import (
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

func TestAnyArrivalOrderIsSortedWithinTheLimit(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		arrival := rapid.SliceOfNDistinct(rapid.Uint64Range(1, 80), 1, 60, rapid.ID).Draw(t, "arrival")
		var wanted events.RangeSet
		var want, got []uint64
		for _, seq := range slices.Sorted(slices.Values(arrival)) {
			if rapid.IntRange(0, 4).Draw(t, "skip") > 0 {
				wanted.Add(seq)
				want = append(want, seq)
			}
		}
		order := sorter{rest: wanted, limit: rapid.IntRange(0, 2000).Draw(t, "limit"), visit: func(e *events.Event) error {
			got = append(got, e.Seq)
			return nil
		}}
		for len(order.rest) > 0 {
			before := len(got)
			order.restart()
			for _, seq := range arrival {
				event := events.Event{Host: "h", LogID: 1, Seq: seq}
				body, _ := event.Append(nil)
				if err := order.offer(&event, string(body)); errors.Is(err, errPassOver) {
					break
				} else if err != nil || order.size > order.limit {
					t.Fatalf("holds %d bytes: %v", order.size, err)
				}
			}
			if len(got) == before {
				t.Fatal("a pass gave nothing")
			}
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

package events_test

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

// anySet returns a set of numbers below 64, and the same as a bit mask.
func anySet(t *rapid.T) (set events.RangeSet, mask uint64) {
	for range rapid.IntRange(0, 8).Draw(t, "ranges") {
		first := rapid.Uint64Range(0, 63).Draw(t, "first")
		last := min(first+rapid.Uint64Range(0, 6).Draw(t, "length"), 63)
		set.AddRange(events.Range{First: first, Last: last})
		for n := first; n <= last; n++ {
			mask |= 1 << n
		}
	}
	return set, mask
}

func TestRangeSetsActLikeBitMasks(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		check := func(set events.RangeSet, mask uint64) {
			var count uint64
			for n := range uint64(64) {
				if count += mask >> n & 1; set.Contains(n) != (mask>>n&1 == 1) {
					t.Fatalf("%v is wrong about %d", set, n)
				}
			}
			parsed, err := events.ParseRangeSet(set.String())
			if err != nil || !slices.Equal(parsed, set) || set.Count() != count {
				t.Fatalf("%v is not in normal form: %v", set, err)
			}
		}
		a, maskA := anySet(t)
		b, maskB := anySet(t)
		check(a.Union(b), maskA|maskB)
		check(a.Subtract(b), maskA&^maskB)
		check(a.Intersect(b), maskA&maskB)
		check(a, maskA)
	})
}

func TestBadRangesAreRefused(t *testing.T) {
	for _, text := range []string{"3-1", "-1", "1-", "a", "1-2-3", "9223372036854775808", strings.Repeat("1,", events.MaxRanges)} {
		if set, err := events.ParseRangeSet(text); err == nil {
			t.Errorf("%.20q gave %v", text, set)
		}
	}
}

func FuzzParseRangeSet(f *testing.F) {
	f.Add("5, 1-3,4,9-9223372036854775807")
	f.Fuzz(func(t *testing.T, text string) {
		set, err := events.ParseRangeSet(text)
		if again, _ := events.ParseRangeSet(set.String()); err == nil && (!slices.Equal(set, again) || len(set.Subtract(again)) > 0) {
			t.Fatalf("%v became %v", set, again)
		}
	})
}

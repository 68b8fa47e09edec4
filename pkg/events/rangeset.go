package events

import (
	"cmp"
	"fmt"
	"slices"
	"sort"
	"strconv"
	"strings"
)

// MaxRanges bounds the separate ranges in a parsed set, and in a log.
const MaxRanges = 1 << 16

// Range is the numbers from First to Last, both included.
type Range struct{ First, Last uint64 }

// RangeSet is a set of numbers up to MaxSeq, held as sorted ranges that neither
// overlap nor touch. The zero value is empty. Add changes the set in place, so
// clone one that is shared.
type RangeSet []Range

// Contains reports whether n is in the set.
func (s RangeSet) Contains(n uint64) bool {
	i := s.search(n)
	return i < len(s) && s[i].First <= n
}

// Overlaps reports whether any number of r is in the set.
func (s RangeSet) Overlaps(r Range) bool {
	i := s.search(r.First)
	return i < len(s) && s[i].First <= r.Last
}

// search finds the first range that ends at or after n.
func (s RangeSet) search(n uint64) int {
	return sort.Search(len(s), func(i int) bool { return s[i].Last >= n })
}

// Add puts n in the set.
func (s *RangeSet) Add(n uint64) { s.AddRange(Range{n, n}) }

// AddRange puts all of r in the set.
func (s *RangeSet) AddRange(r Range) {
	set := *s
	if last := len(set) - 1; last >= 0 && set[last].Last+1 == r.First {
		set[last].Last = r.Last
		return
	}
	from := set.search(max(r.First, 1) - 1)
	to := from
	for ; to < len(set) && set[to].First <= r.Last+1; to++ {
		r = Range{min(r.First, set[to].First), max(r.Last, set[to].Last)}
	}
	*s = slices.Replace(set, from, to, r)
}

// Count returns how many numbers the set holds.
func (s RangeSet) Count() uint64 {
	var n uint64
	for _, r := range s {
		n += r.Last - r.First + 1
	}
	return n
}

// Max returns the highest number, or 0 for an empty set.
func (s RangeSet) Max() uint64 {
	if len(s) == 0 {
		return 0
	}
	return s[len(s)-1].Last
}

// Union returns the numbers in either set.
func (s RangeSet) Union(other RangeSet) RangeSet { return normalize(slices.Concat(s, other)) }

func normalize(ranges []Range) RangeSet {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.First, b.First) })
	var set RangeSet
	for _, r := range ranges {
		set.AddRange(r)
	}
	return set
}

// Subtract returns the numbers that are in s and not in other.
func (s RangeSet) Subtract(other RangeSet) RangeSet {
	var rest RangeSet
	for _, r := range s {
		for _, cut := range other[other.search(r.First):] {
			if cut.First > r.Last {
				break
			}
			if cut.First > r.First {
				rest = append(rest, Range{r.First, cut.First - 1})
			}
			r.First = cut.Last + 1
		}
		if r.First <= r.Last {
			rest = append(rest, r)
		}
	}
	return rest
}

// Intersect returns the numbers in both sets.
func (s RangeSet) Intersect(other RangeSet) RangeSet { return s.Subtract(s.Subtract(other)) }

// String writes the set as in "1-3,5".
func (s RangeSet) String() string {
	var text []byte
	for i, r := range s {
		if i > 0 {
			text = append(text, ',')
		}
		text = strconv.AppendUint(text, r.First, 10)
		if r.Last != r.First {
			text = strconv.AppendUint(append(text, '-'), r.Last, 10)
		}
	}
	return string(text)
}

// ParseRangeSet reads ranges such as "1-3,5", in any order, overlapping or not.
func ParseRangeSet(text string) (RangeSet, error) {
	if n := strings.Count(text, ",") + 1; n > MaxRanges {
		return nil, fmt.Errorf("%d ranges, over the limit of %d: ask for fewer at a time", n, MaxRanges)
	}
	var ranges []Range
	for part := range strings.SplitSeq(text, ",") {
		if part = strings.TrimSpace(part); part == "" {
			continue
		}
		low, high, isRange := strings.Cut(part, "-")
		if !isRange {
			high = low
		}
		first, errFirst := strconv.ParseUint(low, 10, 63)
		last, errLast := strconv.ParseUint(high, 10, 63)
		if errFirst != nil || errLast != nil || first > last {
			return nil, fmt.Errorf("bad range %.50q: write N or LOW-HIGH, with numbers below 2^63", part)
		}
		ranges = append(ranges, Range{first, last})
	}
	return normalize(ranges), nil
}

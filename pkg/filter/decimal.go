package filter

import (
	"cmp"
	"strings"
)

// decimal is a number of any size, kept as its digits so that comparing is exact.
type decimal struct {
	negative bool
	// whole has no leading zeros, and fraction no trailing ones.
	whole, fraction string
}

func parseDecimal(text string) (decimal, bool) {
	digits, negative := strings.CutPrefix(text, "-")
	if !negative {
		digits = strings.TrimPrefix(digits, "+")
	}
	whole, fraction, hasPoint := strings.Cut(digits, ".")
	if !allDigits(whole) || hasPoint && !allDigits(fraction) {
		return decimal{}, false
	}
	d := decimal{whole: strings.TrimLeft(whole, "0"), fraction: strings.TrimRight(fraction, "0")}
	d.negative = negative && (d.whole != "" || d.fraction != "")
	return d, true
}

func allDigits(text string) bool {
	for i := range len(text) {
		if text[i] < '0' || text[i] > '9' {
			return false
		}
	}
	return text != ""
}

func (d decimal) compare(other decimal) int {
	order := 1
	if d.negative == other.negative {
		order = cmp.Or(cmp.Compare(len(d.whole), len(other.whole)),
			cmp.Compare(d.whole, other.whole), cmp.Compare(d.fraction, other.fraction))
	}
	if d.negative {
		return -order
	}
	return order
}

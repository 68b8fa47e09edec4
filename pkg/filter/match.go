package filter

import (
	"cmp"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"github.com/auditline/auditline/pkg/events"
)

type operator uint8

// The zero node is an "and" of nothing, which holds.
const (
	opAnd operator = iota
	opOr
	opNot
	opEqual
	opFold
	opAtLeast
	opAtMost
	opPattern
	opPresent
)

// subject is what a test looks at.
type subject uint8

const (
	ofField subject = iota
	ofHost
	ofActor
	ofAction
	ofTarget
	ofOutcome
	ofLogID
	ofSeq
	ofType
	ofTime
)

var summaryKeys = map[string]subject{
	"host": ofHost, "tid": ofHost, "gwid": ofHost, "log_id": ofLogID, "logid": ofLogID,
	"seq": ofSeq, "seqnr": ofSeq, "time": ofTime, "type": ofType,
	"actor": ofActor, "action": ofAction, "target": ofTarget, "outcome": ofOutcome,
}

const fieldPrefix = "field."

func resolve(key string) (subject, string) {
	if n := len(fieldPrefix); len(key) > n && equalFold(key[:n], fieldPrefix) {
		return ofField, key[n:]
	}
	for name, summary := range summaryKeys {
		if equalFold(key, name) {
			return summary, ""
		}
	}
	return ofField, key
}

type node struct {
	op       operator
	children []node

	subject subject
	field   string
	// parts are the pieces between asterisks, so a plain value is one part.
	parts    []string
	number   decimal
	isNumber bool
	// instant is set when a time is given as text.
	instant   time.Time
	isInstant bool
}

// prepare works out what matching needs, and says why a test could never hold.
func (n *node) prepare() (problem string) {
	if len(n.parts) > 1 {
		if n.op = opPattern; strings.Join(n.parts, "") == "" {
			n.op = opPresent
		}
		return ""
	}
	value := n.parts[0]
	n.number, n.isNumber = parseDecimal(value)
	switch {
	case n.subject == ofOutcome:
		outcome, err := events.ParseOutcome(value)
		if err != nil {
			return "an outcome is success, failure, denied or error"
		}
		n.parts[0] = outcome.String()
	case n.subject == ofTime && !n.isNumber:
		for _, layout := range []string{time.RFC3339, "2006-01-02 15:04:05Z07:00", time.DateOnly} {
			if instant, err := time.Parse(layout, value); err == nil {
				n.instant, n.isInstant = instant, true
				return ""
			}
		}
		return "a time is 2026-01-31, 2026-01-31T08:00:00Z with its zone, or milliseconds since 1970"
	case n.subject >= ofLogID && !n.isNumber:
		return "this key takes a number"
	}
	return ""
}

func (n *node) match(e *events.Event) bool {
	if n.op > opNot {
		return n.test(e)
	}
	for i := range n.children {
		if held := n.children[i].match(e); held != (n.op == opAnd) {
			return n.op == opOr
		}
	}
	return n.op != opOr
}

func (n *node) test(e *events.Event) bool {
	switch n.subject {
	case ofHost:
		return n.holds(e.Host)
	case ofActor:
		return n.holds(e.Actor)
	case ofAction:
		return n.holds(e.Action)
	case ofTarget:
		return n.holds(e.Target)
	case ofOutcome:
		return e.Outcome.Valid() && n.holds(e.Outcome.String())
	case ofLogID:
		return n.holdsForNumber(int64(e.LogID))
	case ofSeq:
		return n.holdsForNumber(int64(e.Seq))
	case ofType:
		return n.holdsForNumber(int64(e.Type))
	case ofTime:
		if n.isInstant {
			return n.accepts(time.Unix(0, e.Time).Compare(n.instant))
		}
		return n.holdsForNumber(e.Time / int64(time.Millisecond))
	}
	for i := range e.Fields {
		if f := &e.Fields[i]; len(f.Name) == len(n.field) && equalFold(f.Name, n.field) && n.holds(f.Value) {
			return true
		}
	}
	return false
}

func (n *node) holdsForNumber(value int64) bool {
	var space [20]byte
	digits := strconv.AppendInt(space[:0], value, 10)
	text := unsafe.String(&digits[0], len(digits))
	if n.isNumber {
		number, _ := parseDecimal(text)
		return n.accepts(number.compare(n.number))
	}
	return n.holds(text)
}

func (n *node) holds(value string) bool {
	switch n.op {
	case opPresent:
		return n.subject == ofField || value != ""
	case opEqual:
		return value == n.parts[0]
	case opFold:
		return equalFold(value, n.parts[0])
	case opPattern:
		return matchPattern(n.parts, value)
	}
	if n.isNumber {
		if number, ok := parseDecimal(value); ok {
			return n.accepts(number.compare(n.number))
		}
	}
	return n.accepts(cmp.Compare(value, n.parts[0]))
}

// accepts judges how the event's value compares with the filter's.
func (n *node) accepts(order int) bool {
	return order == 0 || order > 0 && n.op == opAtLeast || order < 0 && n.op == opAtMost
}

// matchPattern never backtracks: the earliest place for a part is always the best.
func matchPattern(parts []string, value string) bool {
	rest, ok := strings.CutPrefix(value, parts[0])
	for _, part := range parts[1 : len(parts)-1] {
		if !ok {
			return false
		}
		_, rest, ok = strings.Cut(rest, part)
	}
	return ok && strings.HasSuffix(rest, parts[len(parts)-1])
}

// equalFold ignores ASCII case only, so results do not change with Unicode's tables.
func equalFold(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if lower := a[i] | 0x20; a[i] != b[i] && (lower != b[i]|0x20 || lower < 'a' || lower > 'z') {
			return false
		}
	}
	return true
}

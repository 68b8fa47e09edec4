// Package filter selects events with RFC 4515 (LDAP) filters, such as
//
//	(&(action=login)(!(outcome=success))(_UID>=1000))
//
// A key is one of the event's summary values (host, log_id, seq, time, type,
// actor, action, target, outcome, or Apache ACE's tid, gwid, logid and seqnr), or
// else a field's name. "field.NAME" is always the field. Keys ignore ASCII case.
//
// Values are compared byte for byte, except by "~=", which ignores ASCII case.
// ">=" and "<=" compare as numbers when both sides are decimal numbers. A time
// is milliseconds since the Unix epoch, as in ACE, or RFC 3339 text, or a date.
// A test of a repeated field holds if it holds for any value, and a test of a
// missing field does not hold.
package filter

import (
	"fmt"
	"strings"

	"github.com/auditline/auditline/pkg/events"
)

// Limits on a filter. Matching reads an event at most once for each test.
const (
	// MaxLength bounds a filter's text, in bytes.
	MaxLength = 16 << 10
	// MaxDepth bounds the nesting of parentheses.
	MaxDepth = 32
	// MaxTests bounds the comparisons.
	MaxTests = 256
)

// Filter is a parsed filter. It is safe for concurrent use, and nil matches every event.
type Filter struct {
	root node
	text string
}

// SyntaxError says what is wrong with a filter, and where.
type SyntaxError struct {
	// Filter is the whole text, and Offset counts bytes into it from 0.
	Filter  string
	Offset  int
	Problem string
}

// Error gives the place as a position from 1, and the text around it.
func (e *SyntaxError) Error() string {
	const shown = 24
	at := min(max(e.Offset, 0), len(e.Filter))
	before, after := e.Filter[max(at-shown, 0):at], e.Filter[at:min(at+shown, len(e.Filter))]
	place := fmt.Sprintf("between %q and %q", before, after)
	if after == "" {
		place = fmt.Sprintf("the end, after %q", before)
	} else if before == "" {
		place = fmt.Sprintf("the start, before %q", after)
	}
	return fmt.Sprintf("bad filter at position %d (%s): %s", at+1, place, e.Problem)
}

// Parse reads a filter. A single test may go without its parentheses. Any error
// is a *SyntaxError.
func Parse(text string) (*Filter, error) {
	p := parser{text: text}
	root, err := p.whole()
	if err != nil {
		return nil, err
	}
	return &Filter{root: root, text: strings.Trim(text, spaces)}, nil
}

// Equal returns the filter that holds when each pair's key has that pair's
// value. Values are taken as they are: "*" is an asterisk.
func Equal(pairs ...events.Field) (*Filter, error) {
	text := "(&"
	for _, pair := range pairs {
		if pair.Name == "" {
			return nil, &SyntaxError{Filter: "=" + pair.Value, Problem: "a key is missing"}
		}
		if text += "(" + escape(pair.Name, keyByte) + "=" + Escape(pair.Value) + ")"; len(text) > MaxLength {
			break
		}
	}
	return Parse(text + ")")
}

// And returns the filter that holds when all of these hold. Nil ones are left out.
func And(filters ...*Filter) *Filter {
	all := &Filter{root: node{op: opAnd}, text: "(&"}
	for _, f := range filters {
		if f != nil {
			all.root.children = append(all.root.children, f.root)
			all.text += f.String()
		}
	}
	if len(all.root.children) == 0 {
		return nil
	}
	all.text += ")"
	return all
}

// Escape returns value as it must be written in a filter to stand for itself.
func Escape(value string) string {
	return escape(value, func(c byte) bool { return ' ' <= c && c <= '~' && !strings.ContainsRune(`()*\`, rune(c)) })
}

func escape(text string, plain func(byte) bool) string {
	escaped := make([]byte, 0, len(text))
	for i := range len(text) {
		if plain(text[i]) {
			escaped = append(escaped, text[i])
		} else {
			escaped = fmt.Appendf(escaped, `\%02x`, text[i])
		}
	}
	return string(escaped)
}

// Match reports whether the filter holds for event. It allocates nothing, and
// the fields may be in any order.
func (f *Filter) Match(event *events.Event) bool { return f == nil || f.root.match(event) }

// String returns the filter's text, in parentheses.
func (f *Filter) String() string {
	switch {
	case f == nil || f.text == "":
		return "(&)"
	case f.text[0] != '(':
		return "(" + f.text + ")"
	}
	return f.text
}

// UnmarshalText parses text into f, for settings and flags. Blank text matches every event.
func (f *Filter) UnmarshalText(text []byte) error {
	if strings.TrimSpace(string(text)) == "" {
		*f = Filter{}
		return nil
	}
	parsed, err := Parse(string(text))
	if err == nil {
		*f = *parsed
	}
	return err
}

package logsync

import (
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/auditline/auditline/pkg/events"
)

const (
	fixedTokens = 5 // tid, logid, seq, time and type
	maxTokens   = fixedTokens + 2*events.MaxFields
	millisecond = int64(time.Millisecond)
	binaryMark  = ";base64"
)

// AppendEvent appends e's line to dst, without a line end. What ACE could not
// hold is written so that it can:
//
//   - An empty value is $e.
//   - The second and later values of a name get the keys NAME#2, NAME#3 and so on.
//   - A value that is not text is in standard base64, and its key ends in ";base64".
//   - Commas and line ends in a key are escaped as in a value, and an empty key is $e.
//   - Actor, action, target and outcome become the properties auditline.actor and
//     so on, unless [ParseEvent] would work out the same without them.
//   - The time is cut to milliseconds.
func AppendEvent(dst []byte, e *events.Event) []byte {
	dst = strconv.AppendUint(appendLog(dst, e.Log()), e.Seq, 10)
	dst = strconv.AppendInt(append(dst, ','), e.Time/millisecond, 10)
	dst = strconv.AppendInt(append(dst, ','), int64(e.Type), 10)
	keys, repeat := newKeys(e), 0
	for i, field := range e.Fields {
		if repeat++; i == 0 || field.Name != e.Fields[i-1].Name {
			repeat = 1
		}
		dst = keys.appendProperty(dst, field.Name, repeat, field.Value)
	}
	without := implied(e)
	for _, part := range [...]struct{ key, is, implied string }{
		{keyAction, e.Action, without.action},
		{keyActor, e.Actor, without.actor},
		{keyOutcome, e.Outcome.String(), without.outcome.String()},
		{keyTarget, e.Target, without.target},
	} {
		if part.is != part.implied {
			dst = keys.appendProperty(dst, part.key, occurrences(e, part.key)+1, part.is)
		}
	}
	return dst
}

func occurrences(e *events.Event, name string) (n int) {
	for i := range e.Fields {
		if e.Fields[i].Name == name {
			n++
		}
	}
	return n
}

// usedKeys holds the keys on a line so far. It is nil unless some name could
// be mistaken for another's escaped or numbered form.
type usedKeys map[string]bool

var keyMarks = [256]bool{'$': true, '#': true, ';': true}

func newKeys(e *events.Event) usedKeys {
	for _, field := range e.Fields {
		for i := range len(field.Name) {
			if keyMarks[field.Name[i]] {
				return usedKeys{}
			}
		}
	}
	return nil
}

func (used usedKeys) appendProperty(dst []byte, name string, repeat int, value string) []byte {
	text, start := isText(value), len(dst)
	for ; ; repeat++ {
		dst = appendKey(append(dst[:start], ','), name)
		if repeat > 1 {
			dst = strconv.AppendInt(append(dst, '#'), int64(repeat), 10)
		}
		if !text {
			dst = append(dst, binaryMark...)
		}
		if used == nil || !used[string(dst[start:])] {
			break
		}
	}
	if used != nil {
		used[string(dst[start:])] = true
	}
	if text {
		return appendValue(append(dst, ','), value)
	}
	return base64.StdEncoding.AppendEncode(append(dst, ','), []byte(value))
}

// isText excludes U+FFFF, which ends a string for the iterator in ACE's Codec.
func isText(value string) bool {
	for i := range len(value) {
		if c := value[i]; c == 0 {
			return false
		} else if c >= utf8.RuneSelf {
			rest := value[i:]
			return utf8.ValidString(rest) && !strings.Contains(rest, "\uffff") && !strings.Contains(rest, "\x00")
		}
	}
	return true
}

// ParseEvent reads an event's line, which has no line end. Properties become
// fields under their keys as written, and null becomes an empty value. The actor
// is the tid, the action names the type, as in "bundle.started", and the target
// is the property name or location. The event's text points into line.
func ParseEvent(line string) (events.Event, error) {
	e, err := parseEvent(line)
	if err != nil {
		return events.Event{}, badLine(err)
	}
	return e, nil
}

func parseEvent(line string) (e events.Event, err error) {
	if strings.Count(line, ",") >= maxTokens {
		return e, fmt.Errorf("more properties than the limit of %d", events.MaxFields)
	}
	if strings.ContainsAny(line, "\r\n") {
		return e, errors.New("a line end inside the line: write $n or $r")
	}
	tokens := strings.Split(line, ",")
	// ACE writes an empty value as an empty token, and then skips it when reading.
	// Taking it as a value is right whenever that gives every key one.
	if !paired(tokens) {
		tokens = slices.DeleteFunc(tokens, func(token string) bool { return token == "" })
	}
	if len(tokens) < fixedTokens {
		return e, errors.New("want tid,logid,seq,time in ms,type and then pairs of key,value")
	}
	if e, err = parseFixed(tokens); err != nil {
		return e, err
	}
	if !paired(tokens) {
		return e, fmt.Errorf("key %.40q has no value: write an empty one as $e, and a comma as $k", tokens[len(tokens)-1])
	}
	e.Fields = slices.Grow(e.Fields, (len(tokens)-fixedTokens)/2)
	for pair := range slices.Chunk(tokens[fixedTokens:], 2) {
		value, err := parseValue(pair[1])
		if err != nil {
			return e, fmt.Errorf("value of %.40q: %w", pair[0], err)
		}
		e.Fields = append(e.Fields, events.Field{Name: pair[0], Value: value})
	}
	events.SortFields(e.Fields)
	s := implied(&e)
	e.Actor, e.Action, e.Target, e.Outcome = s.actor, s.action, s.target, s.outcome
	return e, nil
}

// paired reports whether the tokens are whole pairs after the fixed ones, with only values empty.
func paired(tokens []string) bool {
	for i, token := range tokens {
		if token == "" && (i < fixedTokens || (i-fixedTokens)%2 == 0) {
			return false
		}
	}
	return len(tokens) >= fixedTokens && (len(tokens)-fixedTokens)%2 == 0
}

func parseFixed(tokens []string) (e events.Event, err error) {
	log, err := parseLog(tokens[0], tokens[1])
	if err != nil {
		return e, err
	}
	seq, err := parseNumber("seq", tokens[2], 1, events.MaxSeq)
	if err != nil {
		return e, err
	}
	ms, err := parseNumber("time in ms", tokens[3], 0, uint64(math.MaxInt64/millisecond))
	if err != nil {
		return e, err
	}
	kind, err := strconv.ParseInt(tokens[4], 10, 32)
	if err != nil {
		return e, fmt.Errorf("type is %.40q, want a number that fits 32 bits", tokens[4])
	}
	return events.Event{Host: log.Host, LogID: log.ID, Seq: seq, Time: int64(ms) * millisecond, Type: int32(kind)}, nil
}

// SameLine reports whether a and b are one event as far as lines can tell. An
// event is the same as what comes back after it has passed through ACE, which
// reorders properties.
func SameLine(a, b *events.Event) bool {
	lineA, lineB := string(AppendEvent(nil, a)), string(AppendEvent(nil, b))
	if lineA == lineB {
		return true
	}
	return slices.Equal(unordered(lineA), unordered(lineB))
}

// unordered returns a line's fixed tokens, then its properties in sorted order.
func unordered(line string) []string {
	tokens := strings.Split(line, ",")
	parts := tokens[:fixedTokens:fixedTokens]
	for pair := range slices.Chunk(tokens[fixedTokens:], 2) {
		parts = append(parts, pair[0]+","+pair[1])
	}
	slices.Sort(parts[fixedTokens:])
	return parts
}

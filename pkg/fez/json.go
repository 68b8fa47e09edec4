package fez

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

// MaxLineSize bounds a JSON line. fez's own are a few hundred bytes and an error text.
const MaxLineSize = 4 << 20

const (
	timeKey = "timestamp_unix_ms"
	// maxMillis is the last time that fits an event's nanoseconds, in 2262.
	maxMillis = math.MaxInt64 / int64(time.Millisecond)
	// maxExtra leaves room for a record's own fields in one journal entry.
	maxExtra = 1000
)

// ErrNotRecord is wrapped by ParseJSON's error for a JSON object that lacks one
// of the keys actor, target_host, operation, unit and result.
var ErrNotRecord = errors.New("not a fez record")

// textKey ties a JSON key to its place in a record.
type textKey struct {
	name     string
	value    *string
	required bool
}

// textKeys lists the keys in the order that fez writes them.
func (r *Record) textKeys() [7]textKey {
	return [...]textKey{
		{"actor", &r.Actor, true}, {"target_host", &r.TargetHost, true}, {"operation", &r.Operation, true},
		{"unit", &r.Unit, true}, {"result", (*string)(&r.Result), true},
		{"error", &r.Error, false}, {"correlation_id", &r.CorrelationID, false},
	}
}

// AppendJSON appends the record as fez writes it, without the line's end.
// JSON cannot hold invalid UTF-8, which becomes U+FFFD.
func (r *Record) AppendJSON(dst []byte) []byte {
	dst = append(dst, '{')
	for _, key := range r.textKeys() {
		if key.name != "error" || r.hasError() {
			dst = append(appendMember(dst, key.name, *key.value), ',')
		}
	}
	for _, field := range r.Extra {
		dst = append(appendMember(dst, strings.ToLower(strings.TrimPrefix(field.Name, fieldPrefix)), field.Value), ',')
	}
	dst = append(appendString(dst, timeKey), ':')
	return append(strconv.AppendInt(dst, max(r.Time.UnixMilli(), 0), 10), '}')
}

func appendMember(dst []byte, name, value string) []byte {
	return appendString(append(appendString(dst, name), ':'), value)
}

// appendString escapes only what JSON requires, as fez does and encoding/json does not.
func appendString(dst []byte, text string) []byte {
	dst = append(dst, '"')
	for _, r := range text {
		if i := strings.IndexRune("\"\\\b\f\n\r\t", r); i >= 0 {
			dst = append(dst, '\\', `"\bfnrt`[i])
		} else if r < ' ' {
			dst = fmt.Appendf(dst, `\u%04x`, r)
		} else {
			dst = utf8.AppendRune(dst, r)
		}
	}
	return append(dst, '"')
}

// ParseJSON reads one JSON line. The record shares no memory with line.
func ParseJSON(line []byte) (Record, error) {
	if len(line) > MaxLineSize {
		return Record{}, fmt.Errorf("the line has %d bytes, over the limit of %d", len(line), MaxLineSize)
	}
	if !utf8.Valid(line) {
		return Record{}, errors.New("the line is not UTF-8")
	}
	var members map[string]json.RawMessage
	if err := json.Unmarshal(line, &members); errors.As(err, new(*json.UnmarshalTypeError)) {
		return Record{}, errors.New("the line is not a JSON object")
	} else if err != nil {
		return Record{}, fmt.Errorf("the line is not JSON: %w", err)
	}
	maps.DeleteFunc(members, func(_ string, raw json.RawMessage) bool { return string(raw) == "null" })
	var r Record
	keys := r.textKeys()
	for _, key := range keys {
		if key.required && members[key.name] == nil {
			return Record{}, fmt.Errorf("%w: it has no %q", ErrNotRecord, key.name)
		}
	}
	for _, key := range keys {
		if raw := members[key.name]; raw != nil && !decodeString(raw, key.value) {
			return Record{}, fmt.Errorf("%q is %.40s, want a string", key.name, raw)
		}
		delete(members, key.name)
	}
	if r.Operation == "" {
		return Record{}, errors.New(`"operation" is empty`)
	}
	if !r.Result.valid() {
		return Record{}, fmt.Errorf(`"result" is %.40q, want attempt, ok or error`, r.Result)
	}
	if raw := members[timeKey]; raw != nil {
		millis, err := strconv.ParseInt(string(raw), 10, 64)
		if err != nil || millis < 0 || millis > maxMillis {
			return Record{}, fmt.Errorf("%q is %.40s, want whole milliseconds since 1970", timeKey, raw)
		}
		// fez writes 0 when it cannot read the clock.
		if millis > 0 {
			r.Time = time.UnixMilli(millis)
		}
		delete(members, timeKey)
	}
	var err error
	if r.Extra, err = extraFields(members); err != nil {
		return Record{}, err
	}
	return r, nil
}

// decodeString reports whether raw, which is valid JSON, is a string, and stores it.
func decodeString(raw json.RawMessage, text *string) bool {
	if raw[0] != '"' {
		return false
	}
	if bytes.IndexByte(raw, '\\') >= 0 {
		return json.Unmarshal(raw, text) == nil
	}
	*text = string(raw[1 : len(raw)-1])
	return true
}

// extraFields keeps the keys that a later fez, or another writer, has added.
func extraFields(members map[string]json.RawMessage) ([]events.Field, error) {
	if len(members) > maxExtra {
		return nil, fmt.Errorf("the line has %d unknown keys, over the limit of %d", len(members), maxExtra)
	}
	var extra []events.Field
	for _, key := range slices.Sorted(maps.Keys(members)) {
		field := events.Field{Name: fieldPrefix + strings.ToUpper(strings.NewReplacer("-", "_", ".", "_", " ", "_").Replace(key))}
		switch field.Name {
		case FieldActor, FieldTargetHost, FieldOperation, FieldUnit, FieldResult, FieldError, FieldCorrelationID, "FEZ_TIMESTAMP_UNIX_MS":
			return nil, fmt.Errorf("the key %q could be taken for one of fez's own: rename it", key)
		}
		if !journal.ValidNativeName(field.Name) {
			return nil, fmt.Errorf("the key %.80q cannot name a journal field: use up to %d of a-z, 0-9 and _", key, journal.MaxNativeName-len(fieldPrefix))
		}
		if !decodeString(members[key], &field.Value) {
			field.Value = string(members[key])
		}
		extra = append(extra, field)
	}
	return extra, nil
}

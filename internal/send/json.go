package send

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/fez"
	"github.com/auditline/auditline/pkg/journal"
)

// ParseLine returns the fields for a JSON line: a fez record, or any object.
func ParseLine(line []byte) ([]events.Field, error) {
	// Files that were joined have a byte-order mark in the middle.
	line = bytes.TrimSpace(bytes.TrimPrefix(line, []byte("\ufeff")))
	if !utf8.Valid(line) {
		return nil, errors.New("not UTF-8: convert the input, for example with iconv")
	}
	if !bytes.HasPrefix(line, []byte("{")) || !json.Valid(line) {
		cause := "it is another kind of value"
		if err := json.Unmarshal(line, new(json.RawMessage)); err != nil {
			cause = err.Error()
		}
		return nil, fmt.Errorf("not a JSON object (%s): write one object a line, as `jq -c` does", cause)
	}
	if bytes.Contains(line, []byte(`"target_host"`)) {
		if record, err := fez.ParseJSON(line); err == nil {
			return fezFields(record), nil
		} else if !errors.Is(err, fez.ErrNotRecord) {
			return nil, fmt.Errorf("fez record: %w", err)
		}
	}
	var entry Entry
	if err := entry.addObject(line, true); err != nil {
		return nil, err
	}
	return entry.Fields()
}

func fezFields(record fez.Record) []events.Field {
	fields := record.AppendFields(nil)
	if record.Time.IsZero() {
		return fields
	}
	return append(fields, events.Field{Name: FieldTime, Value: record.Time.UTC().Format(time.RFC3339Nano)})
}

// addObject adds the members of a valid JSON object in order, repeated keys
// included. At the top, the members of an object named "fields" count as its own.
func (e *Entry) addObject(object []byte, top bool) error {
	decoder := json.NewDecoder(bytes.NewReader(object))
	if _, err := decoder.Token(); err != nil {
		return err
	}
	for decoder.More() {
		token, err := decoder.Token()
		if err != nil {
			return err
		}
		key, _ := token.(string)
		var raw json.RawMessage
		if err = decoder.Decode(&raw); err != nil {
			return err
		}
		if top && key == "fields" && raw[0] == '{' {
			err = e.addObject(raw, false)
		} else {
			err = e.addMember(key, raw)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (e *Entry) addMember(key string, raw json.RawMessage) error {
	name, err := fieldName(key)
	if err != nil {
		return err
	}
	values := []string{string(raw)}
	switch raw[0] {
	case 'n':
		if isStated(name) {
			return nil
		}
		values[0] = ""
	case '"':
		err = json.Unmarshal(raw, &values[0])
	case '[':
		if list := stringList(raw); list != nil {
			values = list
		}
	}
	for _, value := range values {
		if err == nil {
			err = e.Add(key, value)
		}
	}
	return err
}

// stringList returns an array's strings if they can be a repeated field. A
// journal keeps equal values once, so any other array stays JSON text.
func stringList(raw json.RawMessage) []string {
	var list []string
	if bytes.Count(raw, []byte(",")) >= journal.MaxNativeFields/2 || json.Unmarshal(raw, &list) != nil ||
		len(list) == 0 || slices.Contains(list, "") || len(slices.Compact(slices.Sorted(slices.Values(list)))) < len(list) {
		return nil
	}
	return list
}

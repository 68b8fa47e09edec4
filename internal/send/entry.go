// Package send makes journal entries of what people give to `auditline send`.
package send

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/auditline/auditline/internal/rules"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

// FieldTime holds the time that a sender states, which stays a claim.
const FieldTime = "AUDITLINE_TIME"

var stated = map[string]string{
	"actor": rules.FieldActor, "action": rules.FieldAction, "target": rules.FieldTarget, "outcome": rules.FieldOutcome, "time": FieldTime,
}

// Entry gathers the fields of one event.
type Entry struct {
	fields []events.Field
}

var separators = strings.NewReplacer("-", "_", ".", "_", " ", "_")

// fieldName turns a key into a name that journald keeps. A key in capitals is a
// name already, so ACTION is an ordinary field where action is the summary's.
func fieldName(key string) (string, error) {
	if journal.ValidNativeName(key) {
		return key, nil
	}
	if name, ok := stated[strings.ToLower(key)]; ok {
		return name, nil
	}
	switch name := separators.Replace(strings.ToUpper(key)); {
	case journal.ValidNativeName(name):
		return name, nil
	case strings.HasPrefix(key, "_"):
		return "", fmt.Errorf("only the receiver may set %.80q: drop the underscore, or load a journal's output with `auditline import`", key)
	default:
		return "", fmt.Errorf("%.80q cannot name a field: use up to %d letters, digits and underscores, starting with a letter", key, journal.MaxNativeName)
	}
}

// Add adds one field.
func (e *Entry) Add(key, value string) error {
	name, err := fieldName(key)
	if err != nil {
		return err
	}
	if len(e.fields) == journal.MaxNativeFields {
		return fmt.Errorf("an event has at most %d fields", journal.MaxNativeFields)
	}
	if isStated(name) {
		if e.has(name) {
			return fmt.Errorf("%s is given twice", key)
		}
		if value, err = checkStated(name, value); err != nil {
			return err
		}
	}
	e.fields = append(e.fields, events.Field{Name: name, Value: value})
	return nil
}

func isStated(name string) bool {
	return name == rules.FieldActor || name == rules.FieldAction || name == rules.FieldTarget || name == rules.FieldOutcome || name == FieldTime
}

func checkStated(name, value string) (string, error) {
	if len(value) > events.MaxSummarySize {
		return "", fmt.Errorf("%s has %d bytes, over the limit of %d: put long text in another field", name, len(value), events.MaxSummarySize)
	}
	switch name {
	case rules.FieldOutcome:
		outcome, err := events.ParseOutcome(strings.TrimSpace(value))
		return outcome.String(), err
	case FieldTime:
		// A space may stand for the T, and the offset may lack its colon.
		text := strings.Replace(strings.ToUpper(strings.TrimSpace(value)), " ", "T", 1)
		for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05Z07"} {
			if at, err := time.Parse(layout, text); err == nil {
				return at.Format(time.RFC3339Nano), nil
			}
		}
		return "", fmt.Errorf("the time %.60q is not in RFC 3339: write it like 2026-01-31T09:30:00Z", value)
	}
	return value, nil
}

func (e *Entry) has(name string) bool {
	return slices.ContainsFunc(e.fields, func(f events.Field) bool { return f.Name == name })
}

// Fields returns the entry. One with a summary and no message is given a
// message, since that is all that most journal viewers show.
func (e *Entry) Fields() ([]events.Field, error) {
	if len(e.fields) == 0 {
		return nil, errors.New("the event is empty: give it an actor, an action, a message or any other field")
	}
	var words []string
	for _, name := range []string{rules.FieldActor, rules.FieldAction, rules.FieldTarget, rules.FieldOutcome} {
		for _, field := range e.fields {
			if field.Name == name && field.Value != "" {
				words = append(words, field.Value)
			}
		}
	}
	if len(words) == 0 || e.has("MESSAGE") || len(e.fields) == journal.MaxNativeFields {
		return e.fields, nil
	}
	return append(e.fields, events.Field{Name: "MESSAGE", Value: strings.Join(words, " ")}), nil
}

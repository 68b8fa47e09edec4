package rules

import (
	"regexp"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/filter"
)

// MaxMessageSize bounds the messages that patterns are tried on, and so their
// cost. It is above journald's limit of 48 KiB for a line.
const MaxMessageSize = 64 << 10

type rule struct {
	programs []string
	when     *filter.Filter
	message  *regexp.Regexp
	// prefix starts every message that matches.
	prefix string

	actor, action, target template
	// outcomes are tried in order. With none that holds, the default stays.
	outcomes []outcomeWhen
	// fields are sorted by name.
	fields []addedField
}

type outcomeWhen struct {
	outcome events.Outcome
	when    *filter.Filter
}

type addedField struct {
	name  string
	value template
}

// apply describes e if the rule is about it.
func (r *rule) apply(e *events.Event, n *entry) bool {
	if !r.when.Match(e) {
		return false
	}
	m := match{event: e, entry: n}
	if r.message != nil {
		if len(n.message) > MaxMessageSize {
			return false
		}
		if m.groups = r.message.FindStringSubmatchIndex(n.message); m.groups == nil {
			return false
		}
	}
	if r.actor != nil {
		e.Actor = r.actor.expand(&m)
	}
	if r.target != nil {
		e.Target = r.target.expand(&m)
	}
	e.Action = r.action.expand(&m)
	original := e.Fields
	e.Fields = r.mergeFields(&m)
	for _, o := range r.outcomes {
		if o.when.Match(e) {
			e.Outcome = o.outcome
			break
		}
	}
	// The summary matters more than the added fields.
	if len(e.Fields) > events.MaxFields {
		e.Fields = original
	}
	return true
}

func (r *rule) mergeFields(m *match) []events.Field {
	rest := m.event.Fields
	merged := make([]events.Field, 0, len(rest)+len(r.fields))
	for _, added := range r.fields {
		for len(rest) > 0 && rest[0].Name <= added.name {
			merged, rest = append(merged, rest[0]), rest[1:]
		}
		if value := added.value.expand(m); value != "" {
			merged = append(merged, events.Field{Name: added.name, Value: Clip(value)})
		}
	}
	return append(merged, rest...)
}

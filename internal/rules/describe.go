// Package rules works out who did what from an entry's fields. The result is a
// function of the fields and the rule files alone, never of the machine.
package rules

import (
	"cmp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/fez"
)

// Fields in which a sender states the summary values itself.
const (
	FieldActor   = "AUDITLINE_ACTOR"
	FieldAction  = "AUDITLINE_ACTION"
	FieldTarget  = "AUDITLINE_TARGET"
	FieldOutcome = "AUDITLINE_OUTCOME"
)

const (
	// FieldRule names the rule that described an event.
	FieldRule = "AUDITLINE_RULE"
	// ClaimedPrefix is put before the name of a sender's field that only rules may set.
	ClaimedPrefix = "CLAIMED_"
	// DefaultAction is that of an entry which nothing else describes.
	DefaultAction = "log"

	ownPrefix = "AUDITLINE_"
	unknown   = "unknown"
)

// Set is an ordered list of rules. It is safe for concurrent use.
type Set struct {
	// byProgram holds, in order, the rules for each program and those for any.
	byProgram  map[string][]*rule
	anyProgram []*rule
	// reserved holds the names of the fields that rules add.
	reserved map[string]bool
}

// entry holds the fields that most descriptions need, found in one pass.
type entry struct {
	identifier, command, message, priority, uid, transport string
	hasOwn, hasFez                                         bool
}

func (n *entry) scan(fields []events.Field) {
	// Backwards, so that the first of a repeated field wins.
	for i := len(fields) - 1; i >= 0; i-- {
		switch f := &fields[i]; f.Name {
		case "SYSLOG_IDENTIFIER":
			n.identifier = f.Value
		case "_COMM":
			n.command = f.Value
		case "MESSAGE":
			n.message = f.Value
		case "PRIORITY":
			n.priority = f.Value
		case "_UID":
			n.uid = f.Value
		case "_TRANSPORT":
			n.transport = f.Value
		default:
			n.hasOwn = n.hasOwn || strings.HasPrefix(f.Name, ownPrefix)
			n.hasFez = n.hasFez || strings.HasPrefix(f.Name, "FEZ_")
		}
	}
}

func (n *entry) program() string { return cmp.Or(n.identifier, n.command) }

func (n *entry) sender() string {
	switch {
	case n.uid == "0":
		return "uid:0" // The usual case needs no allocation.
	case n.uid != "":
		return "uid:" + n.uid
	case n.transport == "kernel" || n.transport == "audit":
		return "kernel"
	}
	return unknown
}

// Describe sets e's type, actor, action, target and outcome from its sorted
// fields. When it adds or renames fields it gives e a new slice, and leaves the
// old one as it was.
func (s *Set) Describe(e *events.Event) {
	var n entry
	n.scan(e.Fields)
	if n.hasOwn {
		s.renameClaims(e)
	}
	if !n.hasFez || !describeFez(e) {
		describeDefault(e, &n)
		if !n.hasOwn || !describeStated(e) {
			s.applyFirst(e, &n)
		}
	}
	e.Actor, e.Action, e.Target = Clip(e.Actor), Clip(e.Action), Clip(e.Target)
}

func (s *Set) applyFirst(e *events.Event, n *entry) {
	candidates, ok := s.byProgram[n.program()]
	if !ok {
		candidates = s.anyProgram
	}
	for _, r := range candidates {
		if strings.HasPrefix(n.message, r.prefix) && r.apply(e, n) {
			return
		}
	}
}

func describeFez(e *events.Event) bool {
	record, ok := fez.FromFields(e.Fields)
	if ok {
		s := record.Summary()
		e.Type, e.Actor, e.Action, e.Target, e.Outcome = events.TypeFez, s.Actor, s.Action, s.Target, s.Outcome
	}
	return ok
}

func describeDefault(e *events.Event, n *entry) {
	e.Type, e.Actor, e.Action, e.Target = events.TypeJournal, n.sender(), DefaultAction, n.program()
	e.Outcome = events.Success
	// syslog's emerg, alert, crit and err.
	if len(n.priority) == 1 && '0' <= n.priority[0] && n.priority[0] <= '3' {
		e.Outcome = events.Error
	}
}

func describeStated(e *events.Event) (stated bool) {
	take := func(name string, into *string) {
		if value, ok := e.Get(name); ok {
			*into, stated = value, true
		}
	}
	var outcome string
	take(FieldActor, &e.Actor)
	take(FieldAction, &e.Action)
	take(FieldTarget, &e.Target)
	if take(FieldOutcome, &outcome); outcome != "" {
		var err error
		if e.Outcome, err = events.ParseOutcome(outcome); err != nil {
			e.Outcome = events.Error // An outcome that cannot be read must not pass for success.
		}
	}
	return stated
}

// renameClaims keeps what a sender wrote, under names that cannot pass for a rule's.
func (s *Set) renameClaims(e *events.Event) {
	claimed := func(f events.Field) bool { return strings.HasPrefix(f.Name, ownPrefix) && s.reserved[f.Name] }
	if !slices.ContainsFunc(e.Fields, claimed) {
		return
	}
	e.Fields = slices.Clone(e.Fields)
	for i, f := range e.Fields {
		if claimed(f) {
			e.Fields[i].Name = ClaimedPrefix + f.Name
		}
	}
	events.SortFields(e.Fields)
}

// Clip cuts text to events.MaxSummarySize, between characters.
func Clip(text string) string {
	if len(text) <= events.MaxSummarySize {
		return text
	}
	end := events.MaxSummarySize
	for end > events.MaxSummarySize-utf8.UTFMax+1 && !utf8.RuneStart(text[end]) {
		end--
	}
	return text[:end]
}

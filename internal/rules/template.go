package rules

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/auditline/auditline/pkg/events"
)

// match is what a template draws on.
type match struct {
	event  *events.Event
	entry  *entry
	groups []int
}

// template is pieces to be joined. It is nil when a rule does not give one.
type template []piece

// piece is the first of its choices that is not empty.
type piece struct {
	choices []choice
	convert func(string) string
}

type choiceKind uint8

const (
	fromText choiceKind = iota
	fromField
	fromGroup
	fromSender
	fromOperator
	fromProgram
)

type choice struct {
	kind  choiceKind
	text  string
	group int
}

var (
	builtInValues = map[string]choiceKind{"sender": fromSender, "operator": fromOperator, "program": fromProgram}
	conversions   = map[string]func(string) string{"lower": strings.ToLower, "audit": auditTypeName}
	fieldName     = regexp.MustCompile(`^[A-Z_][A-Z0-9_]*$`)
	placeholder   = regexp.MustCompile(`^\$\{((?:\w+\|)*(?:\w+|'[^'|]*'))(?::(\w+))?\}`)
)

func literal(text string) piece { return piece{choices: []choice{{text: text}}} }

// parseTemplate reads text with placeholders such as ${user|_COMM|'nobody':lower}.
func parseTemplate(text string, message *regexp.Regexp) (template, error) {
	t := template{}
	for text != "" {
		switch dollar := strings.IndexByte(text+"$", '$'); {
		case dollar > 0:
			t, text = append(t, literal(text[:dollar])), text[dollar:]
		case strings.HasPrefix(text, "$$"):
			t, text = append(t, literal("$")), text[2:]
		default:
			parts := placeholder.FindStringSubmatch(text)
			if parts == nil {
				return nil, fmt.Errorf("cannot read %.30q: write ${name}, or $$ for a dollar sign", text)
			}
			p, err := parsePiece(parts[1], parts[2], message)
			if err != nil {
				return nil, err
			}
			t, text = append(t, p), text[len(parts[0]):]
		}
	}
	return t, nil
}

func parsePiece(names, conversion string, message *regexp.Regexp) (piece, error) {
	p := piece{convert: conversions[conversion]}
	if conversion != "" && p.convert == nil {
		return p, errors.New("unknown conversion :" + conversion + ": use :lower or :audit")
	}
	for name := range strings.SplitSeq(names, "|") {
		var c choice
		switch {
		case name[0] == '\'':
			c.text = name[1 : len(name)-1]
		case message != nil && message.SubexpIndex(name) > 0:
			c = choice{kind: fromGroup, group: message.SubexpIndex(name)}
		case builtInValues[name] != fromText:
			c.kind = builtInValues[name]
		case fieldName.MatchString(name):
			c = choice{kind: fromField, text: name}
		default:
			return p, fmt.Errorf("${%s} is not a group of the message, a field in capitals, sender, operator or program", name)
		}
		p.choices = append(p.choices, c)
	}
	return p, nil
}

func (t template) expand(m *match) (text string) {
	for _, p := range t {
		var value string
		for i := 0; value == "" && i < len(p.choices); i++ {
			value = Clip(p.choices[i].value(m))
		}
		if p.convert != nil {
			value = p.convert(value)
		}
		if len(text) <= events.MaxSummarySize {
			text += value
		}
	}
	return text
}

func (c choice) value(m *match) string {
	switch c.kind {
	case fromField:
		return m.event.Value(c.text)
	case fromGroup:
		if start := m.groups[2*c.group]; start >= 0 {
			return m.entry.message[start:m.groups[2*c.group+1]]
		}
	case fromOperator:
		const unset = "4294967295"
		if uid := cmp.Or(m.event.Value("_AUDIT_LOGINUID"), unset); uid != unset {
			return "uid:" + uid
		}
		return m.entry.sender()
	case fromSender:
		return m.entry.sender()
	case fromProgram:
		return m.entry.program()
	}
	return c.text
}

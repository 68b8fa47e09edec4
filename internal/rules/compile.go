package rules

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/filter"
)

// ruleText is a rule as written. Nodes keep their line numbers.
type ruleText struct {
	Name        yaml.Node            `yaml:"name"`
	Program     yaml.Node            `yaml:"program"`
	When        yaml.Node            `yaml:"when"`
	Message     yaml.Node            `yaml:"message"`
	Actor       yaml.Node            `yaml:"actor"`
	Action      yaml.Node            `yaml:"action"`
	Target      yaml.Node            `yaml:"target"`
	Outcome     yaml.Node            `yaml:"outcome"`
	DeniedWhen  yaml.Node            `yaml:"denied_when"`
	FailureWhen yaml.Node            `yaml:"failure_when"`
	ErrorWhen   yaml.Node            `yaml:"error_when"`
	Fields      map[string]yaml.Node `yaml:"fields"`
}

type mistake struct {
	line int
	key  string
	err  error
}

// compiler keeps the first mistake, so that each step need not be checked.
type compiler struct {
	rule
	bad *mistake
}

func (c *compiler) check(key string, line int, err error) {
	if err != nil && c.bad == nil {
		c.bad = &mistake{line, key, err}
	}
}

// text returns a key's value, and whether the key is there.
func (c *compiler) text(key string, node yaml.Node) (text string, given bool) {
	if !node.IsZero() && node.Decode(&text) != nil {
		c.check(key, node.Line, errors.New("must be one piece of text: put it in 'single quotes'"))
	}
	return text, !node.IsZero()
}

func (c *compiler) filter(key string, node yaml.Node) *filter.Filter {
	text, given := c.text(key, node)
	if !given {
		return nil
	}
	parsed, err := filter.Parse(text)
	c.check(key, node.Line, err)
	return parsed
}

func (c *compiler) template(key string, node yaml.Node) template {
	text, given := c.text(key, node)
	if !given {
		return nil
	}
	parsed, err := parseTemplate(text, c.message)
	c.check(key, node.Line, err)
	return parsed
}

func (t *ruleText) compile() (*rule, *mistake) {
	var c compiler
	line := max(t.Name.Line, t.Action.Line, t.Program.Line, t.When.Line, t.Message.Line)
	name, _ := c.text("name", t.Name)
	if name == "" {
		c.check("name", line, errors.New("every rule needs one"))
	}
	c.conditions(t)
	if len(c.programs) == 0 && c.when == nil && c.message == nil {
		c.check("when", line, errors.New("a rule needs program, when or message; for every entry write when: (&)"))
	}
	c.actor, c.action, c.target = c.template("actor", t.Actor), c.template("action", t.Action), c.template("target", t.Target)
	if len(c.action) == 0 {
		c.check("action", line, errors.New("every rule needs one"))
	}
	c.compileOutcomes(t)
	c.fields = []addedField{{FieldRule, template{literal(name)}}}
	for _, field := range slices.Sorted(maps.Keys(t.Fields)) {
		node := t.Fields[field]
		if !strings.HasPrefix(field, ownPrefix) || !fieldName.MatchString(field) {
			c.check(field, node.Line, fmt.Errorf("an added field's name is in capitals and starts with %s", ownPrefix))
		} else if slices.Contains([]string{FieldRule, FieldActor, FieldAction, FieldTarget, FieldOutcome}, field) {
			c.check(field, node.Line, errors.New("this name is taken: choose another"))
		}
		c.fields = append(c.fields, addedField{field, c.template(field, node)})
	}
	slices.SortFunc(c.fields, func(a, b addedField) int { return strings.Compare(a.name, b.name) })
	return &c.rule, c.bad
}

func (c *compiler) conditions(t *ruleText) {
	if t.Program.Decode(&c.programs) != nil {
		program, _ := c.text("program", t.Program)
		c.programs = []string{program}
	}
	c.when = c.filter("when", t.When)
	pattern, given := c.text("message", t.Message)
	if !given {
		return
	}
	alone, err := regexp.Compile(pattern)
	if err == nil {
		c.prefix, _ = alone.LiteralPrefix()
		// Patterns read invalid UTF-8 as U+FFFD, which a comparison of bytes would miss.
		c.prefix, _, _ = strings.Cut(c.prefix, "\ufffd")
		c.message, err = regexp.Compile(`\A(?s:` + pattern + `)\z`)
	}
	c.check("message", t.Message.Line, err)
}

func (c *compiler) compileOutcomes(t *ruleText) {
	for _, o := range []outcomeWhen{
		{events.Denied, c.filter("denied_when", t.DeniedWhen)},
		{events.Failure, c.filter("failure_when", t.FailureWhen)},
		{events.Error, c.filter("error_when", t.ErrorWhen)},
	} {
		if o.when != nil {
			c.outcomes = append(c.outcomes, o)
		}
	}
	if name, given := c.text("outcome", t.Outcome); given {
		outcome, err := events.ParseOutcome(name)
		c.check("outcome", t.Outcome.Line, err)
		c.outcomes = append(c.outcomes, outcomeWhen{outcome: outcome})
	}
}

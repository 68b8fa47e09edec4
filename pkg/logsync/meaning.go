package logsync

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/auditline/auditline/pkg/events"
)

// Properties that carry an event's summary where its type does not imply it.
const (
	keyActor   = "auditline.actor"
	keyAction  = "auditline.action"
	keyTarget  = "auditline.target"
	keyOutcome = "auditline.outcome"
)

const (
	typeFrameworkError     = 1003
	typeDeploymentComplete = 2003
)

// actions follows the constants of ACE's AuditEvent. Events are hashed with
// their action, so these names can never change.
var actions = map[int32]string{
	1: "bundle.installed", 2: "bundle.resolved", 3: "bundle.started", 4: "bundle.stopped",
	5: "bundle.unresolved", 6: "bundle.updated", 7: "bundle.uninstalled", 8: "bundle.starting", 9: "bundle.stopping",
	1001: "framework.info", 1002: "framework.warning", typeFrameworkError: "framework.error",
	1004: "framework.refresh", 1005: "framework.started", 1006: "framework.startlevel",
	2001: "deployment.install", 2002: "deployment.uninstall", typeDeploymentComplete: "deployment.complete",
	3001: "deployment.control.install",
	4001: "target.properties.set",
}

type summary struct {
	actor, action, target string
	outcome               events.Outcome
}

// implied works out a summary from an event's host, type and fields alone.
func implied(e *events.Event) summary {
	s := summary{actor: e.Host, action: actions[e.Type], target: cmp.Or(e.Value("name"), e.Value("location"))}
	if s.action == "" {
		s.action = "type." + strconv.Itoa(int(e.Type))
	}
	switch {
	case e.Type == typeFrameworkError:
		s.outcome = events.Error
	case e.Type == typeDeploymentComplete && strings.EqualFold(e.Value("success"), "false"):
		s.outcome = events.Failure
	}
	for _, stated := range [...]struct {
		key  string
		text *string
	}{{keyActor, &s.actor}, {keyAction, &s.action}, {keyTarget, &s.target}} {
		if value, found := e.Get(stated.key); found {
			*stated.text = value
		}
		// The whole text stays in the fields.
		*stated.text = (*stated.text)[:min(len(*stated.text), events.MaxSummarySize)]
	}
	if name, found := e.Get(keyOutcome); found {
		if outcome, err := events.ParseOutcome(name); err == nil {
			s.outcome = outcome
		}
	}
	return s
}

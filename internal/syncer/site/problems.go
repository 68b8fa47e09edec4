package site

import (
	"errors"
	"fmt"
	"slices"

	"github.com/auditline/auditline/pkg/logsync"
)

// shownPerCause keeps a report short, and one cause from hiding another.
const shownPerCause = 10

var causes = [...]error{ErrDiverged, ErrConflict, ErrForbidden, ErrLimit, logsync.ErrBadLine}

// Problems gathers errors in bounded memory. The zero value is empty.
type Problems struct {
	shown  []error
	counts [1 + len(causes)]int
	hidden int
}

// Add notes a problem, unless it is nil.
func (p *Problems) Add(problem error) {
	if problem == nil {
		return
	}
	cause := 1 + slices.IndexFunc(causes[:], func(cause error) bool { return errors.Is(problem, cause) })
	if p.counts[cause]++; p.counts[cause] > shownPerCause {
		p.hidden++
		return
	}
	p.shown = append(p.shown, problem)
}

// Err joins the problems, one to a line. It is nil if there are none.
func (p *Problems) Err() error {
	if p.hidden > 0 {
		return errors.Join(errors.Join(p.shown...), fmt.Errorf("and %d more", p.hidden))
	}
	return errors.Join(p.shown...)
}

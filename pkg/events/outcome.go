package events

import (
	"fmt"
	"strings"
)

// Outcome says how an action ended. The numbers are AUDTRAIL's.
type Outcome uint8

// The outcomes.
const (
	Success Outcome = iota
	Failure
	Denied
	Error
)

var outcomeNames = [...]string{"success", "failure", "denied", "error"}

// Valid reports whether o is one of the four outcomes.
func (o Outcome) Valid() bool { return o <= Error }

func (o Outcome) String() string {
	if !o.Valid() {
		return fmt.Sprintf("outcome(%d)", uint8(o))
	}
	return outcomeNames[o]
}

// ParseOutcome reads an outcome's name, in any case.
func ParseOutcome(name string) (Outcome, error) {
	for i, known := range outcomeNames {
		if strings.EqualFold(name, known) {
			return Outcome(i), nil
		}
	}
	return 0, fmt.Errorf("unknown outcome %q: use success, failure, denied or error", name)
}

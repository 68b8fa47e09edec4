package input

import (
	"fmt"
	"io"

	"github.com/auditline/auditline/internal/escape"
)

// maxShown keeps a file of bad lines from burying everything else.
const maxShown = 1000

// Problems prints and counts what went wrong with the input.
type Problems struct {
	Out io.Writer
	// Before is called before anything is printed.
	Before func()
	Count  int
}

// Add reports a problem.
func (p *Problems) Add(err error) {
	if p.Count++; p.Count <= maxShown {
		p.Note(err.Error())
	} else if p.Count == maxShown+1 {
		p.Note("further problems are only counted")
	}
}

// Note prints a line that is no problem.
func (p *Problems) Note(text string) {
	p.Before()
	fmt.Fprintln(p.Out, "auditline:", escape.Terminal(text))
}

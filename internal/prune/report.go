package prune

import (
	"bufio"
	"fmt"
	"io"
	"time"

	"github.com/auditline/auditline/internal/escape"
)

// Report lists what went, or would go.
func Report(w io.Writer, cuts []Cut, options Options) error {
	out := bufio.NewWriter(w)
	verb := "removed"
	if options.DryRun {
		verb = "would remove"
	}
	var total Cut
	segments := 0
	for _, cut := range cuts {
		for _, segment := range cut.Files {
			fmt.Fprintln(out, verb, escape.Terminal(segment.Trail()))
		}
		segments, total.Records, total.Bytes = segments+len(cut.Files), total.Records+cut.Records, total.Bytes+cut.Bytes
	}
	if len(cuts) == 0 {
		fmt.Fprintln(out, "nothing to remove: no finished segment holds only records older than", options.Before.Format(time.RFC3339))
	} else {
		fmt.Fprintf(out, "%s in all: logs %d, segments %d, records %d, bytes %d\n", verb, len(cuts), segments, total.Records, total.Bytes)
	}
	return out.Flush()
}

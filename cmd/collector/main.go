// Command collector is one stage of the pipeline. Its --help lists its settings.
package main

import (
	"os"
	"runtime/debug"

	"github.com/auditline/auditline/internal/collector"
	"github.com/auditline/auditline/internal/stage"
)

// softMemoryLimit makes the garbage of very large entries go at once.
const softMemoryLimit = 48 << 20

func main() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(softMemoryLimit)
	}
	stage.Main("collector", "Takes journald datagrams, journal files and fez lines, spools them and publishes them to NATS.", collector.Run)
}

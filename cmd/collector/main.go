// Command collector is one stage of the pipeline. Its --help lists its settings.
package main

import (
	"github.com/auditline/auditline/internal/collector"
	"github.com/auditline/auditline/internal/stage"
)

func main() {
	stage.Main("collector", "Takes journald datagrams, journal files and fez lines, spools them and publishes them to NATS.", collector.Run)
}

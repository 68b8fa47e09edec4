// Command exporter is one stage of the pipeline. Its --help lists its settings.
package main

import (
	"github.com/auditline/auditline/internal/exporter"
	"github.com/auditline/auditline/internal/stage"
)

func main() {
	stage.Main("exporter", "Writes chained events to ClickHouse and to RECORDSTREAM files.", exporter.Run)
}

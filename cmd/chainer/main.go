// Command chainer is one stage of the pipeline. Its --help lists its settings.
package main

import (
	"github.com/auditline/auditline/internal/chainer"
	"github.com/auditline/auditline/internal/stage"
)

func main() {
	stage.Main("chainer", "Numbers and hashes events, and writes them to a signed AUDTRAIL archive.", chainer.Run)
}

package up

import (
	"errors"
	"slices"

	"github.com/auditline/auditline/internal/chainer"
	"github.com/auditline/auditline/internal/collector"
	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/exporter"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer"
)

// settings are the stages' own, from the environment, with every folder and
// address replaced by ours.
type settings struct {
	common    stage.Common
	collector collector.Settings
	chainer   chainer.Settings
	exporter  exporter.Settings
	syncer    syncer.Settings
}

func loadSettings(dir datadir.Dir) (s settings, err error) {
	var problems [5]error
	s.common, problems[0] = stage.Load[stage.Common]()
	s.collector, problems[1] = stage.Load[collector.Settings]()
	s.chainer, problems[2] = stage.Load[chainer.Settings]()
	s.exporter, problems[3] = stage.Load[exporter.Settings]()
	s.syncer.UserSettings, problems[4] = stage.Load[syncer.UserSettings]()

	s.collector.Socket, s.collector.SpoolDir = dir.Socket(), dir.Spool()
	s.collector.Drain = max(s.collector.Drain, drainPatience)
	s.chainer.ArchiveDir, s.chainer.Replicas, s.chainer.CreateStreams = dir.Archive(), 1, true
	s.exporter.RecordsDir, s.exporter.Alone = dir.Records(), true
	s.syncer.Archives = []string{dir.Archive()}
	return s, errors.Join(problems[:]...)
}

// Variables lists the variables of all stages.
func Variables() []stage.Variable {
	return slices.Concat(stage.AllVariables[collector.Settings](), stage.Variables[chainer.Settings](),
		stage.Variables[exporter.Settings](), stage.Variables[syncer.Settings]())
}

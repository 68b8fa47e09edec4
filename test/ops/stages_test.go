// Package ops tests what an operator relies on, with the real programs.
package ops

import (
	"fmt"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/chainer"
	"github.com/auditline/auditline/internal/collector"
	"github.com/auditline/auditline/internal/exporter"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer"
	"github.com/auditline/auditline/internal/testenv/procs"
)

var stages = []struct {
	name      string
	variables []stage.Variable
	// wrong has a value of the wrong type, and one that is out of range.
	wrong []string
}{
	{"collector", stage.AllVariables[collector.Settings](), []string{"AUDITLINE_SPOOL_SIZE=big", "AUDITLINE_SPOOL_FULL=maybe"}},
	{"chainer", stage.AllVariables[chainer.Settings](), []string{"AUDITLINE_SEGMENT_AGE=1", "AUDITLINE_PARTITIONS=0"}},
	{"exporter", stage.AllVariables[exporter.Settings](), []string{"AUDITLINE_RECORDS_GZIP=maybe", "AUDITLINE_INSERT_DELAY=1h"}},
	{"syncer", stage.AllVariables[syncer.Settings](), []string{"AUDITLINE_SYNC_INTERVAL=soon", "AUDITLINE_TOKEN_FILE=absent"}},
}

func TestHelpAndVersion(t *testing.T) {
	for _, s := range stages {
		help := procs.Run(t, procs.Command(t, s.wrong, s.name, "--help"))
		for _, v := range s.variables {
			value := "no default"
			if v.Default != "" {
				value = "default " + v.Default
			}
			if help.Status != 0 || v.Description == "" || !strings.Contains(help.Stdout, fmt.Sprintf("%s (%s)\n      %s", v.Name, value, v.Description)) {
				t.Errorf("%s --help: exit %d, and no full entry for %s", s.name, help.Status, v.Name)
			}
		}
		if got := procs.Run(t, procs.Command(t, nil, s.name, "--version")); got.Status != 0 || !strings.HasPrefix(got.Stdout, s.name+" version ") {
			t.Errorf("%s --version: %+v", s.name, got)
		}
	}
}

func TestAWrongValueStopsAStageWithItsName(t *testing.T) {
	for _, s := range stages {
		for _, pair := range append(s.wrong, "AUDITLINE_LOG_LEVEL=loud", "AUDITLINE_LOG_FORMAT=xml") {
			name, _, _ := strings.Cut(pair, "=")
			env := []string{pair, "AUDITLINE_NATS_URL=nats://" + procs.FreeAddr(t)}
			if p := procs.Start(t, procs.Command(t, env, s.name)); p.Wait(t) != 1 || !strings.Contains(p.Output(), name) {
				t.Errorf("%s with %s: %s", s.name, pair, p.Output())
			}
		}
		for _, arg := range []string{"--health", "--verbose"} {
			if got := procs.Run(t, procs.Command(t, nil, s.name, arg)); got.Status != 1 || !strings.Contains(got.Stderr, arg) {
				t.Errorf("%s %s: %+v", s.name, arg, got)
			}
		}
	}
}

package deploy

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chainer"
	"github.com/auditline/auditline/internal/collector"
	"github.com/auditline/auditline/internal/exporter"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/up"
	"github.com/auditline/auditline/internal/warehouse"
)

var variablesOf = map[string][]stage.Variable{
	"collector": stage.AllVariables[collector.Settings](),
	"chainer":   stage.AllVariables[chainer.Settings](),
	"exporter":  stage.AllVariables[exporter.Settings](),
	"syncer":    stage.AllVariables[syncer.Settings](),
	"auditline": slices.Concat(stage.Variables[bus.Settings](), stage.Variables[bus.Layout](), stage.Variables[warehouse.Settings]()),
}

func has(variables []stage.Variable, name string) bool {
	return slices.ContainsFunc(variables, func(v stage.Variable) bool { return v.Name == name })
}

// checkVariables fails for a variable that the program does not read, and for a
// secret that does not come from a file.
func checkVariables(t testing.TB, program string, env map[string]string) {
	t.Helper()
	for name, value := range env {
		address := strings.HasSuffix(name, "_URL") || strings.HasSuffix(name, "_DSN")
		switch known := variablesOf[program]; {
		case !strings.HasPrefix(name, stage.Prefix):
		case !has(known, name):
			t.Errorf("%s does not read %s", program, name)
		case address && regexp.MustCompile(`//[^/]*:[^/]*@`).MatchString(value), !address && has(known, name+"_FILE"):
			t.Errorf("%s: %s holds a secret", program, name)
		}
	}
}

func TestTextsNameOnlyRealVariables(t *testing.T) {
	for path, known := range map[string][]stage.Variable{
		"deploy/packaging/collector.env": variablesOf["collector"],
		"docs/deploying.md":              up.Variables(),
	} {
		names := regexp.MustCompile(stage.Prefix+`[A-Z_]+`).FindAllString(read(t, testenv.Root(), path), -1)
		if len(names) == 0 {
			t.Errorf("%s names no variable", path)
		}
		for _, name := range names {
			if !has(known, name) {
				t.Errorf("%s: there is no %s", path, name)
			}
		}
	}
}

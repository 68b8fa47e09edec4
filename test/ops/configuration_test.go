package ops

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/rig"
)

var update = flag.Bool("update", false, "write docs/configuration.md")

const updateCommand = "go test ./test/ops -run TestConfigurationPage -update"

const configurationIntro = `# Configuration

<!-- Generated from the stages' settings by: %s -->

Stages are set by environment variables, which each one's ´--help´ also lists. A wrong value stops the stage with the
variable's name, and an unknown ´AUDITLINE_*´ variable is a warning.

| kind of value | written as |
| --- | --- |
| size | A whole number and a unit: ´512´, ´64MiB´, ´10MB´. ´K´, ´M´, ´G´ and ´T´ are powers of 1,024. |
| duration | ´300ms´, ´30s´, ´24h´ |
| switch | ´true´ or ´false´ |
| list | Items separated by commas. |
| secret | The value itself, or a file of up to 1 MiB that the same name with ´_FILE´ points to. It is never logged. |

´auditline up´ takes the same variables, except those for reaching NATS and for the folders and the socket that it
keeps under ´--dir´. Other commands find a fleet through the NATS and ClickHouse variables. ´AUDITLINE_DIR´ sets the
default of ´--dir´.
`

func configurationPage() string {
	var page strings.Builder
	fmt.Fprintf(&page, strings.ReplaceAll(configurationIntro, "´", "`"), updateCommand)
	plain := strings.NewReplacer("|", `\|`, "*", `\*`, "<", `\<`)
	section := func(title string, variables, except []stage.Variable) {
		fmt.Fprintf(&page, "\n## %s\n\n| variable | default | meaning |\n| --- | --- | --- |\n", title)
		for _, v := range variables {
			if slices.Contains(except, v) {
				continue
			}
			if v.Default != "" {
				v.Default = "`" + v.Default + "`"
			}
			fmt.Fprintf(&page, "| `%s` | %s | %s |\n", v.Name, v.Default, plain.Replace(v.Description))
		}
	}
	shared := stage.AllVariables[bus.Settings]()
	section("Every stage", shared, nil)
	for _, s := range stages {
		section(s.name, s.variables, shared)
	}
	return page.String()
}

func TestConfigurationPage(t *testing.T) {
	if *update {
		rig.Must(t, os.WriteFile(filepath.Join(testenv.Root(), "docs/configuration.md"), []byte(configurationPage()), 0o644))
	}
	if readFile(t, "docs/configuration.md") != configurationPage() {
		t.Errorf("docs/configuration.md is out of date: run `%s`", updateCommand)
	}
}

// readFile reads a file of the checkout.
func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(testenv.Root(), path))
	rig.Must(t, err)
	return string(data)
}

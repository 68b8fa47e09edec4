package ops

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/rig"
)

const (
	alertsPath    = "deploy/prometheus/alerts.yml"
	dashboardPath = "deploy/grafana/dashboards/health.json"
	manualPath    = "docs/operations.md"
)

func promtool(t *testing.T, args ...string) {
	t.Helper()
	cmd := exec.Command(testenv.NeedProgram(t, "promtool"), args...)
	cmd.Dir = filepath.Join(testenv.Root(), filepath.Dir(alertsPath))
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %q: %v\n%s", args, err, output)
	}
}

func TestAlertRules(t *testing.T) { promtool(t, "test", "rules", "alerts_test.yml") }

func TestEveryAlertHasCasesAndARemedy(t *testing.T) {
	alerts := regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(readFile(t, alertsPath), -1)
	cases, manual := readFile(t, "deploy/prometheus/alerts_test.yml"), readFile(t, manualPath)
	if remedies := strings.Count(manual, "\n### Auditline"); len(alerts) == 0 || len(alerts) != remedies {
		t.Errorf("%d alerts and %d remedies", len(alerts), remedies)
	}
	for _, alert := range alerts {
		if strings.Count(cases, "alertname: "+alert[1]) < 2 || !strings.Contains(manual, "\n### "+alert[1]+"\n") {
			t.Errorf("%s needs a case that fires, one that does not, and a section in %s", alert[1], manualPath)
		}
	}
}

// dashboardQueries returns the PromQL of every panel.
func dashboardQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct {
			Title      string
			Datasource struct{ UID string }
			Targets    []struct{ Expr string }
		}
	}
	rig.Must(t, json.Unmarshal([]byte(readFile(t, dashboardPath)), &dashboard))
	for _, panel := range dashboard.Panels {
		if panel.Datasource.UID != "auditline-prometheus" || len(panel.Targets) == 0 {
			t.Errorf("panel %q has no query, or another data source", panel.Title)
		}
		for _, target := range panel.Targets {
			queries = append(queries, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	return queries
}

func TestDashboardQueriesArePromQL(t *testing.T) {
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, query := range dashboardQueries(t) {
		rules += fmt.Sprintf("  - {record: query%d, expr: %q}\n", i, query)
	}
	path := filepath.Join(t.TempDir(), "rules.yml")
	rig.Must(t, os.WriteFile(path, []byte(rules), 0o600))
	promtool(t, "check", "rules", path)
}

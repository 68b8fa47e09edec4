package ops

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/procs"
)

var (
	selectorPattern = regexp.MustCompile(`(auditline_[a-z_]*[a-z])\b(\{[^}]*\})?`)
	matcherPattern  = regexp.MustCompile(`(\w+)(=~|!=|=)"([^"]*)"`)
	groupingPattern = regexp.MustCompile(`by \(([^)]*)\) \(\w*\(?(auditline_\w+)`)
)

// boundedLabels have a number of values that does not grow with the fleet.
var boundedLabels = strings.Fields("cause command direction le peer reason result sink stage state status stream version")

// checkMetrics holds the alerts, the dashboard and the manual against what the stages serve.
func checkMetrics(t *testing.T, f *fleet) {
	texts := append(dashboardQueries(t), readFile(t, alertsPath), readFile(t, manualPath))
	var series map[string]string
	testenv.Eventually(t, func() (err error) {
		if series, err = scrape(f); err != nil {
			return err
		}
		return checkSelectors(strings.Join(texts, "\n"), series)
	})
	for name, labels := range series {
		for _, label := range matcherPattern.FindAllStringSubmatch(labels, -1) {
			if !slices.Contains(boundedLabels, label[1]) || strings.Contains(label[3], fleetHost) {
				t.Errorf("%s has the label %s, which may be one per host", name, label[0])
			}
		}
	}
	for _, wrong := range []string{"auditline_absent_total", `auditline_chainer_hosts{state="dead"}`, "sum by (host) (auditline_ready)"} {
		if checkSelectors(wrong, series) == nil {
			t.Errorf("%s passed the check", wrong)
		}
	}
}

// scrape maps each of our metrics to the labels of all its series.
func scrape(f *fleet) (map[string]string, error) {
	series := map[string]string{}
	for _, addr := range f.addrs {
		page, err := procs.Get(addr, "/metrics")
		if err != nil {
			return nil, err
		}
		for line := range strings.Lines(page) {
			if found := selectorPattern.FindStringSubmatch(line); strings.HasPrefix(line, "auditline_") {
				series[found[1]] += found[2]
			}
		}
	}
	return series, nil
}

// checkSelectors requires every metric, label and label value that text names to exist.
func checkSelectors(text string, series map[string]string) (err error) {
	for _, selector := range selectorPattern.FindAllStringSubmatch(text, -1) {
		labels, served := series[selector[1]]
		for _, matcher := range matcherPattern.FindAllStringSubmatch(selector[2], -1) {
			for value := range strings.SplitSeq(matcher[3], "|") {
				served = served && strings.Contains(labels, fmt.Sprintf("%s=%q", matcher[1], value))
			}
		}
		if !served {
			err = errors.Join(err, fmt.Errorf("no stage serves %s", selector[0]))
		}
	}
	for _, grouping := range groupingPattern.FindAllStringSubmatch(text, -1) {
		for label := range strings.SplitSeq(grouping[1], ", ") {
			if label != "job" && !strings.Contains(series[grouping[2]], label+`="`) {
				err = errors.Join(err, fmt.Errorf("%s has no label %s", grouping[2], label))
			}
		}
	}
	return err
}

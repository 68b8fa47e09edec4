package bench

import (
	"fmt"
	"math"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// measure names a line of the report. Its name ends with the unit.
type measure struct{ name, peer, goal string }

// row holds one figure for each run.
type row struct {
	measure
	workload     string
	ours, theirs []float64
}

// report keeps rows in the order of their first figure.
type report struct{ rows []*row }

func (r *report) row(m measure, workload string) *row {
	i := slices.IndexFunc(r.rows, func(row *row) bool { return row.name == m.name && row.workload == workload })
	if i < 0 {
		i, r.rows = len(r.rows), append(r.rows, &row{measure: m, workload: workload})
	}
	return r.rows[i]
}

func (r *report) ours(m measure, workload string, figure float64) {
	row := r.row(m, workload)
	row.ours = append(row.ours, figure)
}

func (r *report) theirs(m measure, workload string, figure float64) {
	row := r.row(m, workload)
	row.theirs = append(row.theirs, figure)
}

// String returns a Markdown table, with the workloads of one measure together.
func (r *report) String() string {
	var text strings.Builder
	text.WriteString("| measure | workload | auditline | peer | peer's figure | ratio | goal |\n| --- | --- | ---: | --- | ---: | ---: | --- |\n")
	first := func(of *row) int { return slices.IndexFunc(r.rows, func(row *row) bool { return row.name == of.name }) }
	for _, row := range slices.SortedStableFunc(slices.Values(r.rows), func(a, b *row) int { return first(a) - first(b) }) {
		ratio := ""
		if len(row.ours) > 0 && len(row.theirs) > 0 {
			ratio = number(median(row.ours)/median(row.theirs)) + "×"
		}
		cells := []string{row.name, row.workload, summary(row.ours), row.peer, summary(row.theirs), ratio, row.goal}
		fmt.Fprintf(&text, "| %s |\n", strings.Join(cells, " | "))
	}
	return text.String()
}

// summary gives the median, and the lowest and highest figure if there are several.
func summary(figures []float64) string {
	switch len(figures) {
	case 0:
		return ""
	case 1:
		return number(figures[0])
	}
	return fmt.Sprintf("%s (%s–%s)", number(median(figures)), number(slices.Min(figures)), number(slices.Max(figures)))
}

func median(figures []float64) float64 {
	sorted := slices.Sorted(slices.Values(figures))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// percentile returns the least figure that the given percentage of all do not exceed.
func percentile(figures []float64, percent int) float64 {
	return slices.Sorted(slices.Values(figures))[(len(figures)*percent+99)/100-1]
}

// number writes three digits of a small figure, and a large one whole, with commas.
func number(figure float64) string {
	if math.Abs(figure) < 100 {
		return strconv.FormatFloat(figure, 'g', 3, 64)
	}
	digits := strconv.FormatFloat(figure, 'f', 0, 64)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// describe names the machine and the sizes.
func (b *bench) describe() string {
	firstLine := func(program string, args ...string) string {
		output, _ := exec.Command(program, args...).Output() // What cannot be told is left empty.
		line, _, _ := strings.Cut(string(output), "\n")
		return line
	}
	model, _ := procField("/proc/cpuinfo", "model name")
	memory, _ := procNumber("/proc/meminfo", "MemTotal")
	loadAverage, _ := os.ReadFile("/proc/loadavg")
	lastMinute, _, _ := strings.Cut(string(loadAverage), " ")
	return fmt.Sprintf("Machine: %d cores of %s, %.0f GiB, %s, files on %s, %s, %s. Load average at the end: %s.\n"+
		"Sizes: -runs %d -events %d -window %v. Figures are medians, with the lowest and highest in brackets.",
		runtime.NumCPU(), model, memory/(1<<20), firstLine("uname", "-sr"), firstLine("findmnt", "-no", "FSTYPE", "-T", os.TempDir()),
		runtime.Version(), firstLine("journalctl", "--version"), lastMinute, b.runs, b.events, b.window)
}

func TestReportGivesMediansSpreadsAndRatios(t *testing.T) {
	var r report
	rate, size := measure{"rate", "other", "3×"}, measure{name: "size"}
	for _, figure := range []float64{9000, 1_200_000, 3000} {
		r.ours(rate, "fez", figure)
	}
	r.ours(size, "fez", 0.12345)
	r.theirs(rate, "fez", 1000)
	r.theirs(rate, "fez", 3000)
	r.ours(rate, "varied", 100)
	want := "| rate | fez | 9,000 (3,000–1,200,000) | other | 2,000 (1,000–3,000) | 4.5× | 3× |\n" +
		"| rate | varied | 100 | other |  |  | 3× |\n| size | fez | 0.123 |  |  |  |  |\n"
	if got := r.String(); !strings.HasSuffix(got, want) {
		t.Errorf("got\n%s\nwant it to end with\n%s", got, want)
	}
	if figures := []float64{4, 1, 3, 2}; percentile(figures, 50) != 2 || percentile(figures, 99) != 4 {
		t.Errorf("percentiles 50 and 99 of 1 to 4 are %v and %v", percentile(figures, 50), percentile(figures, 99))
	}
}

package check

import (
	"go/build"
	"strings"
	"testing"
)

func TestSharesNoCodeWithTheStages(t *testing.T) {
	own, err := build.ImportDir(".", 0)
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range own.Imports {
		if strings.HasPrefix(path, "github.com/auditline/") {
			t.Errorf("the checker imports %s", path)
		}
	}
}

// The steps are datagrams by their index, and the loss events below.
const (
	restart = -1 - iota
	droppedTwo
)

func TestEveryMissingDatagramNeedsALossEvent(t *testing.T) {
	for _, c := range []struct {
		name   string
		steps  []int
		harmed bool
		want   Kind
	}{
		{"nothing is missing", []int{0, 1, 2, 3, 4}, false, ""},
		{"a silent gap", []int{0, 1, 3, 4}, true, Lost},
		{"a silent end", []int{0, 1, 2, 3}, true, Lost},
		{"a restart in the gap", []int{0, restart, 4}, true, ""},
		{"a restart elsewhere", []int{0, restart, 1, 4}, true, Lost},
		{"a restart without a kill", []int{0, 1, restart, 2, 3, 4}, false, Lost},
		{"a count that fits", []int{0, 3, droppedTwo, 4}, true, ""},
		{"a count too low", []int{0, droppedTwo, 4}, true, Lost},
		{"a count too high", []int{0, droppedTwo, 2, 3, 4}, true, Lost},
		{"a repeat", []int{0, 1, 1, 2, 3, 4}, false, Doubled},
		{"one too many", []int{0, 1, 2, 3, 4, 5}, false, Invented},
	} {
		t.Run(c.name, func(t *testing.T) {
			l := &ledger{checker: &checker{want: map[Log][]wanted{}}, Sender: Sender{Sent: 5, Messages: []string{""}, Harmed: c.harmed}}
			for i, step := range c.steps {
				e := event{seq: uint64(i + 1), kind: typeLoss}
				switch step {
				case restart:
					e.target = []byte("unclean-start")
				case droppedTwo:
					e.target, e.fields = []byte("spool-full"), [][]byte{[]byte("LOSS_COUNT"), []byte("2")}
				default:
					e.kind, e.fields = 0, [][]byte{[]byte(indexField), {'0' + byte(step)}}
				}
				l.take(&e, nil)
			}
			l.balance()
			if found := l.report.Findings; c.want == "" && found != nil || c.want != "" && (len(found) != 1 || found[0].Kind != c.want) {
				t.Errorf("found %v, want %q", found, c.want)
			}
		})
	}
}

package archive_test

import (
	"slices"
	"testing"

	at "github.com/auditline/auditline/internal/archive/archivetest"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/verify"
)

// The sample has seven records in two segments, of which the first was pruned.
func TestVersion1StaysReadable(t *testing.T) {
	keys, err := checkpoint.LoadKeys("testdata/v1.key")
	at.Must(t, err)
	result, err := verify.Run(t.Context(), verify.Options{Paths: []string{"testdata/v1", "testdata/v1.proof"}, Keys: keys})
	at.Must(t, err)
	at.Must(t, result.Err())
	if len(result.Proven) != 1 || result.Proven[0].Target != "unit-5.service" || result.Logs[0].Pruned != 3 {
		t.Errorf("%+v", result)
	}
	want := at.NewChain("web-1", 1).Next(t, 7).Span
	if got := records(t, open(t, "testdata/v1"), want.Log, 0); !slices.Equal(got, want.Records[3:]) {
		t.Errorf("read %+v", got)
	}
}

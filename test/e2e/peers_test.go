package e2e_test

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv/procs"
)

func TestPushedAndImportedEventsReachEverySinkOfTwoSites(t *testing.T) {
	t.Parallel()
	addr := procs.FreeAddr(t)
	origin, witness := newSite(t).up(t, "--http", addr), newSite(t)
	token, err := os.ReadFile(origin.path("token"))
	must(t, err)
	request, err := http.NewRequest(http.MethodPost, "http://"+addr+"/auditlog/send", strings.NewReader("gw-1,7,2,1700000000002,1,name,a\ngw-1,7,1,1700000000001,1005\n"))
	must(t, err)
	request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(token)))
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	if must(t, response.Body.Close()); response.StatusCode != http.StatusOK {
		t.Fatal(response.Status)
	}
	lines := filepath.Join(t.TempDir(), "fez.jsonl")
	must(t, os.WriteFile(lines, []byte(`{"actor":"ops","target_host":"db","operation":"stop","unit":"a","result":"ok","correlation_id":"1-2-3","timestamp_unix_ms":1}`), 0o600))
	origin.run(t, "import", "--host", "dead-1", lines)
	origin.flood(t, 7)
	origin.await(t, count, "10")

	// The witness is stopped, so the command runs its pipeline for the duration.
	witness.run(t, "sync", "--pull", "--peer", "http://"+addr, "--token-file", origin.path("token"))
	origin.Stop(t)
	if ours, theirs := origin.agree(t), witness.agree(t); !slices.Equal(ours, theirs) {
		t.Errorf("the origin has %d records and the witness %d, or their hashes differ", len(ours), len(theirs))
	}
	witness.await(t, "SELECT groupArray(seq) FROM (SELECT seq FROM audit.events WHERE host = 'gw-1' ORDER BY id)", "[2,1]")
}

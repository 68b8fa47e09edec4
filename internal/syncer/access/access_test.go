package access

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
)

func TestPatternsAgreeWithRegexp(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		pattern := rapid.StringMatching(`[ab.*]{0,5}`).Draw(t, "pattern")
		oracle := regexp.MustCompile("(?s)^" + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + "$")
		for _, host := range rapid.SliceOfN(rapid.StringMatching(`[ab.\n]{0,5}`), 30, 30).Draw(t, "hosts") {
			if got := (Patterns{pattern}).Match(host); got != oracle.MatchString(host) {
				t.Fatalf("%q on %q: got %v", pattern, host, got)
			}
		}
	})
}

func TestIdentify(t *testing.T) {
	table, err := Parse(fmt.Sprintf("# who\r\n\r\nedge token:t1 write:edge%%20* # note\r\nace password:p#1 read:*\nhashed token-sha256:%x read:a", sha256.Sum256([]byte("t2"))))
	if err != nil {
		t.Fatal(err)
	}
	for sent, want := range map[string]string{
		"Bearer t1": "edge", "bearer t2": "hashed", "anyone:t1": "edge", "ace:p#1": "ace",
		"other:p#1": "", "Bearer p#1": "", "Bearer ": "", "ace:": "", "Digest t1": "", "": "",
	} {
		request := &http.Request{Header: http.Header{"Authorization": {sent}}}
		if user, password, basic := strings.Cut(sent, ":"); basic {
			request.SetBasicAuth(user, password)
		}
		var got string
		if rights := table.Identify(request); rights != nil {
			got = rights.Name
		}
		if got != want {
			t.Errorf("%q is %q, want %q", sent, got, want)
		}
	}
	if edge := table.first(tokenKey("t1")); !edge.Write.Match("edge 1") || edge.Read.Match("edge 1") || edge.Sees("other") {
		t.Errorf("rights are %+v", edge)
	}
}

func TestBadLinesAreNamedButNotQuoted(t *testing.T) {
	for _, line := range []string{
		"a token:hunter2", "a hunter2 read:*", "a read:* token:hunter2", "a token: read:*", "a token:hunter2 read:",
		"a token-sha256:hunter2 read:*", "a token:first read:*", fmt.Sprintf("a token-sha256:%x read:*", sha256.Sum256(nil)),
	} {
		_, err := Parse("ok token:first read:*\n" + line)
		if err == nil || !strings.HasPrefix(err.Error(), "line 2: ") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v", line, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("a token:t read:* write:x%20*\nb certificate:c read:a\nc password:p write:*")
	f.Fuzz(func(t *testing.T, text string) {
		table, err := Parse(text)
		if err != nil {
			return
		}
		for _, header := range []string{"", "Bearer ", "Basic Og=="} {
			if table.Identify(&http.Request{Header: http.Header{"Authorization": {header}}}) != nil {
				t.Fatalf("the empty credential %q is admitted", header)
			}
		}
	})
}

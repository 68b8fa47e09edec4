package sqltext

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
)

func TestInspect(t *testing.T) {
	for query, want := range map[string]Statement{
		" (select 1);\n":                      {Text: " (select 1)", Verb: "SELECT"},
		"-- a; b\nSELECT 1 format CSV; # x":   {Text: "-- a; b\nSELECT 1 ", Verb: "SELECT", Format: "CSV"},
		"SELECT 1 FORMAT TSV SETTINGS a=1":    {Text: "SELECT 1  SETTINGS a=1", Verb: "SELECT", Format: "TSV"},
		`SELECT 'x\' FORMAT CSV', $a$;$$;$a$`: {Text: `SELECT 'x\' FORMAT CSV', $a$;$$;$a$`, Verb: "SELECT"},
		"SELECT 1 ORDER BY format DESC":       {Text: "SELECT 1 ORDER BY format DESC", Verb: "SELECT"},
		"SELECT 1; DROP TABLE t":              {Text: "SELECT 1; DROP TABLE t", Verb: "SELECT", Several: true},
		"INSERT INTO t (a)FORMAT Native":      {Text: "INSERT INTO t (a)", Verb: "INSERT", Format: "Native"},
		"/* nothing */ ;":                     {},
	} {
		if got := Inspect(query); got != want {
			t.Errorf("%q gives %+v, want %+v", query, got, want)
		}
	}
}

func TestQuotedTextIsOneToken(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		text := strings.Join(rapid.SliceOf(rapid.SampledFrom([]string{"'", "`", `\`, ";", "--", "/*", "\n", "\x00", " FORMAT CSV"})).Draw(t, "text"), "")
		for _, quoted := range []string{Quote(text), Identifier(text)} {
			if code := mask(quoted + " x"); code != strings.Repeat("'", len(quoted))+" x" {
				t.Fatalf("%s reads as %s", quoted, code)
			}
		}
	})
}

func FuzzInspect(f *testing.F) {
	f.Add("SELECT '\xff\\' /* FORMAT x")
	f.Fuzz(func(t *testing.T, query string) {
		if s := Inspect(query); len(mask(query)) != len(query) || len(s.Text)+len(s.Format) > len(query) {
			t.Errorf("%q gives %+v", query, s)
		}
	})
}

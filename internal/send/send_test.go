package send

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

func TestParseLine(t *testing.T) {
	for line, want := range map[string]string{
		`{"actor":"a","Action":"b","target":null,"outcome":"DENIED"}`:     "[{AUDITLINE_ACTOR a} {AUDITLINE_ACTION b} {AUDITLINE_OUTCOME denied} {MESSAGE a b denied}]",
		`{"actor":1000,"message":"m","time":"2026-01-05T10:00:00+01:00"}`: "[{AUDITLINE_ACTOR 1000} {MESSAGE m} {AUDITLINE_TIME 2026-01-05T10:00:00+01:00}]",
		`{"ACTION":"x","http.status-code":200,"ok":true,"none":null}`:     "[{ACTION x} {HTTP_STATUS_CODE 200} {OK true} {NONE }]",
		`{"time":"2026-01-05 10:00:00.5+0530"}`:                           "[{AUDITLINE_TIME 2026-01-05T10:00:00.5+05:30}]",
		`{"big":12345678901234567890123,"k":"1","k":"2"}`:                 "[{BIG 12345678901234567890123} {K 1} {K 2}]",
		`{"tag":["a","b"],"same":["a","a"],"n":[1,2],"o":{"a":[]}}`:       `[{TAG a} {TAG b} {SAME ["a","a"]} {N [1,2]} {O {"a":[]}}]`,
		"\ufeff" + `{"fields":{"ticket":"T-1"},"target_host":"h"}`:        "[{TICKET T-1} {TARGET_HOST h}]",
	} {
		if fields, err := ParseLine([]byte(line)); err != nil || fmt.Sprint(fields) != want {
			t.Errorf("%s gives %v, %v; want %s", line, fields, err, want)
		}
	}
}

func TestParseLineNamesTheFault(t *testing.T) {
	for line, want := range map[string]string{
		`{`:                         "jq -c",
		`[{"a":1}]`:                 "another kind of value",
		`{"a":1} {"b":2}`:           "not a JSON object",
		`{}`:                        "empty",
		"{\"a\":\"\xe9\"}":          "not UTF-8",
		`{"_uid":0}`:                "only the receiver",
		`{"1st":0}`:                 "cannot name a field",
		`{"clé":0}`:                 "cannot name a field",
		`{"outcome":"fine"}`:        "unknown outcome",
		`{"AUDITLINE_OUTCOME":"x"}`: "unknown outcome",
		`{"time":"01/02/2026"}`:     "RFC 3339",
		`{"actor":"a","actor":"b"}`: "twice",
		`{"actor":"` + strings.Repeat("a", events.MaxSummarySize+1) + `"}`:            "over the limit",
		`{` + strings.Repeat(`"a":1,`, journal.MaxNativeFields) + `"a":1}`:            "at most",
		`{"actor":"a","target_host":"h","operation":"o","unit":"u","result":"maybe"}`: "fez record",
	} {
		if _, err := ParseLine([]byte(line)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80s: %v, want %q", line, err, want)
		}
	}
}

func TestNoValueIsLost(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		object := rapid.MapOfN(rapid.StringMatching(`k[a-zA-Z0-9_. -]{0,20}`), rapid.String(), 1, 10).Draw(t, "object")
		line, _ := json.Marshal(object)
		fields, err := ParseLine(line)
		if err != nil || len(fields) != len(object) {
			t.Fatalf("%s gives %q, %v", line, fields, err)
		}
		for _, value := range object {
			if !slices.ContainsFunc(fields, func(f events.Field) bool { return f.Value == value }) {
				t.Fatalf("%q is not in %q", value, fields)
			}
		}
	})
}

func FuzzParseLine(f *testing.F) {
	f.Add([]byte(`{"actor":"a","tag":["x","y"],"fields":{"n":null}}`))
	f.Add([]byte(`{"actor":"a","target_host":"h","operation":"o","unit":"u","result":"ok","timestamp_unix_ms":1}`))
	f.Fuzz(func(t *testing.T, line []byte) {
		if fields, err := ParseLine(line); err == nil {
			if _, err := journal.AppendNative(nil, fields...); err != nil {
				t.Fatalf("an accepted line cannot be sent: %v", err)
			}
		}
	})
}

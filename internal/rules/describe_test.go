package rules

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/auditline/auditline/pkg/events"
)

const accepted = "Accepted password for root from 192.0.2.7 port 2 ssh2"

func TestOrderOfMeanings(t *testing.T) {
	set := load(t)
	for given, want := range map[string]string{
		"FEZ_ACTOR=ann FEZ_OPERATION=stop FEZ_RESULT=attempt FEZ_TARGET_HOST=h FEZ_UNIT=u AUDITLINE_ACTOR=bob": "ann|stop.attempt|h/u|success",
		"AUDITLINE_ACTOR=bob AUDITLINE_ACTION=a AUDITLINE_TARGET=t AUDITLINE_OUTCOME=Denied":                   "bob|a|t|denied",
		"AUDITLINE_ACTION=a _UID=7":              "uid:7|a|sshd|success",
		"AUDITLINE_OUTCOME=fine":                 "unknown|log|sshd|error",
		"FEZ_ACTOR=incomplete AUDITLINE_OTHER=1": "root|login|sshd|success",
	} {
		e := eventOf("sshd", accepted, strings.Fields(given)...)
		set.Describe(e)
		if got := summary(e); got != want || (e.Type == events.TypeFez) != (e.Actor == "ann") {
			t.Errorf("%s: got %s, type %d, want %s", given, got, e.Type, want)
		}
	}
}

func TestDefaultMeaning(t *testing.T) {
	e := eventOf("", "disk on fire", "_COMM=smartd", "_UID=5", "PRIORITY=2")
	load(t).Describe(e)
	if got := summary(e); got != "uid:5|log|smartd|error" || len(e.Fields) != 5 {
		t.Errorf("got %s with %q", got, e.Fields)
	}
}

func TestSenderCannotForgeAddedFields(t *testing.T) {
	for message, want := range map[string]string{accepted: "192.0.2.7", "hello": ""} {
		e := eventOf("sshd", message, "AUDITLINE_SOURCE_ADDRESS=1.2.3.4", "_UID=1000", "_EXE=/usr/bin/logger")
		room := append(slices.Clone(e.Fields), make([]events.Field, 16)...)
		before := slices.Clone(room)
		e.Fields = room[:len(e.Fields)]
		load(t).Describe(e)
		if e.Value("AUDITLINE_SOURCE_ADDRESS") != want || e.Value("CLAIMED_AUDITLINE_SOURCE_ADDRESS") != "1.2.3.4" ||
			e.Value("_UID") != "1000" || e.Value("_EXE") != "/usr/bin/logger" || e.Validate() != nil {
			t.Errorf("fields are %q", e.Fields)
		}
		if !slices.Equal(room, before) {
			t.Errorf("the caller's slice became %q", room)
		}
	}
}

func TestResultsStayWithinLimits(t *testing.T) {
	long := eventOf("x", "", "AUDITLINE_ACTOR=a"+strings.Repeat("é", events.MaxSummarySize))
	full := eventOf("sshd", accepted, slices.Repeat([]string{"A=1"}, events.MaxFields-2)...)
	for _, e := range []*events.Event{long, full} {
		if load(t).Describe(e); e.Validate() != nil || !utf8.ValidString(e.Actor) {
			t.Errorf("invalid result: %v", e.Validate())
		}
	}
	if full.Actor != "root" {
		t.Errorf("actor of a full entry is %q", full.Actor)
	}
}

func TestUsersRulesComeFirst(t *testing.T) {
	set := load(t, filepath.Join("testdata", "v1.yaml"))
	for want, e := range map[string]*events.Event{
		"ann|deploy|web $2|success":      eventOf("shipit", "ann shipped WEB"),
		"ann|deploy|web $2|denied":       eventOf("shipit", "ann shipped WEB", "FROZEN=yes"),
		"unknown|log|shipit|success":     eventOf("shipit", "so ann shipped WEB"),
		"unknown|login.lab|sshd|failure": eventOf("sshd", accepted, "_HOSTNAME=lab1"),
		"root|login|sshd|success":        eventOf("sshd", accepted),
	} {
		if set.Describe(e); summary(e) != want {
			t.Errorf("got %s, want %s", summary(e), want)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	const start = "rules:\n  - name: r\n    program: p\n"
	for text, want := range map[string]string{
		"# caf\xe9":                              "not UTF-8",
		"version: 2":                             "version 2",
		"- name: r":                              "line 1: wrong kind of value",
		"rule: []":                               `unknown key "rule"`,
		start:                                    "action: every rule needs one",
		start + "    acter: x":                   `line 4: unknown key "acter"`,
		start + "\taction: x":                    "indent with spaces",
		start + "    action: [a]":                "one piece of text",
		start + "    action: ${user}":            `:4: rule "r": action: ${user} is not a group`,
		start + "    action: ${A:up}":            "unknown conversion",
		start + "    action: $A":                 "write ${name}",
		start + "    when: (a=1":                 "position 5",
		start + "    message: 'a)(b'":            ":4: rule \"r\": message: error parsing",
		"rules: [{name: r, action: a}]":          "needs program, when or message",
		start + "    action: a\n    outcome: ok": "unknown outcome",
		start + "    action: a\n    fields: {_UID: '0'}":        "starts with AUDITLINE_",
		start + "    action: a\n" + start[7:] + "    action: b": "same name",
	} {
		path := filepath.Join(t.TempDir(), "rules.yaml")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Load(path); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), path) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func FuzzRules(f *testing.F) {
	text, err := os.ReadFile(filepath.Join("testdata", "v1.yaml"))
	if err != nil {
		f.Fatal(err)
	}
	for _, s := range samples {
		f.Add(text, s.program, s.message)
	}
	known, _ := builtin()
	f.Fuzz(func(t *testing.T, text []byte, program, message string) {
		list, _ := parseFile("fuzz", text)
		e := eventOf(program, message)
		if newSet(append(list, known...)).Describe(e); e.Validate() != nil {
			t.Fatal(e.Validate())
		}
	})
}

func BenchmarkDescribe(b *testing.B) {
	set := load(b)
	usual := strings.Fields("PRIORITY=6 SYSLOG_FACILITY=3 SYSLOG_PID=1 _BOOT_ID=b _CAP_EFFECTIVE=0 _CMDLINE=c _COMM=c _EXE=e _GID=0 " +
		"_HOSTNAME=h _MACHINE_ID=m _PID=9 _SELINUX_CONTEXT=s _SYSTEMD_CGROUP=c _SYSTEMD_SLICE=s _SYSTEMD_UNIT=u _TRANSPORT=syslog _UID=998")
	for name, e := range map[string]*events.Event{
		"no rule": eventOf("chronyd", "Selected source 192.0.2.7", usual...),
		"systemd": eventOf("systemd", "a.service: Deactivated successfully.", usual...),
		"login":   eventOf("sshd", accepted, usual...),
		"fez":     eventOf("fez", "", append(usual, "FEZ_ACTOR=a", "FEZ_OPERATION=stop", "FEZ_RESULT=ok", "FEZ_UNIT=u")...),
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for fields := e.Fields; b.Loop(); e.Fields = fields {
				set.Describe(e)
			}
		})
	}
}

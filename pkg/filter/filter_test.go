package filter_test

import (
	"errors"
	"math/big"
	"regexp"
	"strings"
	"testing"

	"github.com/go-ldap/ldap/v3"
	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/filter"
)

var sample = &events.Event{
	Host: "web1", LogID: 7, Seq: 10, Time: 1700000000123456789, Type: 10000,
	Actor: "root", Action: "login", Outcome: events.Denied,
	Fields: []events.Field{
		{Name: "EMPTY"}, {Name: "MESSAGE", Value: "a (b) * \\ \x00 é"}, {Name: "TAG", Value: "x"}, {Name: "TAG", Value: "y"},
		{Name: "TYPE", Value: "shadowed"}, {Name: "_UID", Value: "900"}, {Name: "a b", Value: "1"},
	},
}

func TestMatch(t *testing.T) {
	holds := []string{
		"(actor=root)", "actor=root\n", " ( ACTOR=root) ", "(actor~=ROOT)", "(tid=web1)", "(gwid=w*1)", "(logid=7)", "(log_id=07)",
		"(seq>=9)", "(seqnr<=10)", "(seq=1*)", "(type=10000)", "(field.type=shadowed)", "(outcome=Denied)", "(outcome=d*)",
		"(_uid<=1000)", "(_UID>=-1.5)", "(_UID>=8x)", "(actor>=bob)", "(empty=*)", "(empty=)", "(target=)", "(&(tag=x)(tag=y))",
		`(message=a \28b\29 \2A \5c \00 \c3\a9)`, "(message=*b*é)", `(a\20b=1)`, "(!(missing=x))", "(&)",
		"(&\n (|(actor=a)(actor=root))\n (!(seq=1)))", "(time=1700000000123)", "(time>=2023-11-14)",
		"(time=2023-11-14T23:13:20.123456789+01:00)", "(time<=9999-01-01 00:00:00Z)",
	}
	fails := []string{
		"(actor=Root)", "(actor=roo)", "(actor=ro*oot)", "(actor=*t*o*)", "(target=*)", "(missing=*)", "(missing<=z)", "(_UID=0900)",
		"(_UID>=1000)", "(seq<=9)", "(!(tag=x))", "(|)", "(&(actor=root)(seq=1))", "(time<=2023-11-14T22:13:20.123Z)", "(\x5c7fUID=900)",
	}
	for want, list := range map[bool][]string{true: holds, false: fails} {
		for _, text := range list {
			f, err := filter.Parse(text)
			if err != nil || f.Match(sample) != want {
				t.Errorf("%q: want %v, got error %v", text, want, err)
			}
			if n := testing.AllocsPerRun(1, func() { f.Match(sample) }); n > 0 {
				t.Errorf("%q allocates %v times", text, n)
			}
		}
	}
}

func TestErrorsPointAtThePlace(t *testing.T) {
	// "^" marks the place.
	for marked, want := range map[string]string{
		"^": "expected a key", "(^)": "expected a key", "(a^)": `expected "="`, "(a=1^": "position 1", "(&(a=1)(b=2)^": "position 1",
		"(a=1)^(b=2)": "join filters", "(a=1)^)": "closes nothing", "(a=f^(x))": `\28`, `(a=C:^\x)`: "two hex digits", `a=^\4`: "two hex digits",
		"(a^!=1)": "(!(key=value))", "(a^>1)": `">="`, "(a>=1^*)": "only after", "(^!(a=1)(b=2))": "exactly one", "(&^a=1)": "own parentheses",
		"(a^:dn:=1)": "matching rules", "(outcome=^ok)": "success", "(time>=^yesterday)": "2026-01-31", "(seq=^x)": "number",
		strings.Repeat("(!", filter.MaxDepth) + "^(a=1)":            "limit of 32",
		"(|" + strings.Repeat("(a=1)", filter.MaxTests) + "(^a=1))": "limit of 256",
		"(a=" + strings.Repeat("x", filter.MaxLength-3) + "^)":      "limit of 16384",
	} {
		_, err := filter.Parse(strings.Replace(marked, "^", "", 1))
		var syntax *filter.SyntaxError
		if !errors.As(err, &syntax) || syntax.Offset != strings.Index(marked, "^") || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %s", marked, err, want)
		}
	}
}

func TestNilAndBlankMatchEverything(t *testing.T) {
	var blank filter.Filter
	if err := blank.UnmarshalText([]byte(" ")); err != nil || !blank.Match(sample) || !filter.And(nil, nil).Match(sample) {
		t.Errorf("no match, error %v", err)
	}
	if err := blank.UnmarshalText([]byte("actor=bob")); err != nil || filter.And(&blank, nil).Match(sample) {
		t.Errorf("a match, error %v", err)
	}
}

func TestEqualTakesAnyBytesLiterally(t *testing.T) {
	text := rapid.StringOfN(rapid.RuneFrom([]rune("a()*\\=&| \x00é")), 1, 6, -1)
	testenv.Check(t, func(t *rapid.T) {
		asked := events.Field{Name: text.Draw(t, "key"), Value: text.Draw(t, "value")}
		other := events.Field{Name: asked.Name, Value: text.Draw(t, "other")}
		f, err := filter.Equal(asked)
		if err != nil || !f.Match(&events.Event{Fields: []events.Field{asked}}) ||
			f.Match(&events.Event{Fields: []events.Field{other}}) != (asked == other) {
			t.Fatalf("%v: %v", f, err)
		}
	})
}

func TestNumbersCompareExactly(t *testing.T) {
	number := rapid.StringMatching(`[-+]?[019]{1,25}(\.[019]{1,3})?`)
	testenv.Check(t, func(t *rapid.T) {
		a, b := number.Draw(t, "a"), number.Draw(t, "b")
		x, _ := new(big.Rat).SetString(a + "e0")
		y, _ := new(big.Rat).SetString(b + "e0")
		if f, _ := filter.Parse("(actor>=" + b + ")"); f.Match(&events.Event{Actor: a}) != (x.Cmp(y) >= 0) {
			t.Fatalf("%s >= %s is wrong", a, b)
		}
	})
}

// drawFilter returns a filter in RFC 4515's grammar, and whether it holds when field k has value.
func drawFilter(t *rapid.T, value string, depth int) (string, bool) {
	switch kind := rapid.IntRange(0, min(depth, 1)*3).Draw(t, "kind"); kind {
	case 0:
		parts := rapid.SliceOfN(rapid.StringMatching(`[a(*]{1,2}`), 1, 3).Draw(t, "parts")
		var written, quoted []string
		for _, part := range parts {
			written, quoted = append(written, ldap.EscapeFilter(part)), append(quoted, regexp.QuoteMeta(part))
		}
		return "(K=" + strings.Join(written, "*") + ")", regexp.MustCompile("^" + strings.Join(quoted, ".*") + "$").MatchString(value)
	case 1:
		text, holds := drawFilter(t, value, depth-1)
		return "(!" + text + ")", !holds
	default:
		left, a := drawFilter(t, value, depth-1)
		right, b := drawFilter(t, value, depth-1)
		if kind == 2 {
			return "(&" + left + right + ")", a && b
		}
		return "(|" + left + right + ")", a || b
	}
}

func TestAgreesWithAnLDAPLibrary(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		value := rapid.StringMatching(`[a(*]{0,5}`).Draw(t, "value")
		text, want := drawFilter(t, value, 3)
		packet, err := ldap.CompileFilter(text)
		if err != nil {
			t.Fatal(err)
		}
		rewritten, _ := ldap.DecompileFilter(packet)
		for _, text := range []string{text, rewritten} {
			if f, err := filter.Parse(text); err != nil || f.Match(&events.Event{Fields: []events.Field{{Name: "k", Value: value}}}) != want {
				t.Fatalf("%s on %q: want %v, got error %v", text, value, want, err)
			}
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add(`(&(a=b*c\2a)(!(seq>=1))(|(time<=2026-01-01)(x~=y)))`)
	f.Add("actor=root ")
	f.Fuzz(func(t *testing.T, text string) {
		parsed, err := filter.Parse(text)
		if syntax := new(filter.SyntaxError); err != nil {
			if !errors.As(err, &syntax) || syntax.Offset < 0 || syntax.Offset > len(text) {
				t.Fatalf("bad error %#v", err)
			}
			return
		}
		again, err := filter.Parse(parsed.String())
		if len(text) < filter.MaxLength-2 && (err != nil || again.Match(sample) != parsed.Match(sample)) {
			t.Fatalf("%q means something else as %q: %v", text, parsed, err)
		}
	})
}

func BenchmarkMatch(b *testing.B) {
	f, _ := filter.Parse("(&(action=login)(_UID>=100)(message=*b*))")
	for b.Loop() {
		f.Match(sample)
	}
}

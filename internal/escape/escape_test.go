package escape

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
)

// Archives and subjects are stored under these names, so none may ever change.
func TestStoredNames(t *testing.T) {
	for _, c := range []struct{ host, path, token string }{
		{"web-1_A", "web-1_A", "web-1_A"},
		{"a.example.org", "a.example.org", "a=2Eexample=2Eorg"},
		{"..", "%2E.", "=2E=2E"},
		{"a/b *>", "a%2Fb%20%2A%3E", "a=2Fb=20=2A=3E"},
		{"@2", "%402", "=402"},
		{"%=~\x00é", "%25%3D%7E%00%C3%A9", "=25=3D=7E=00=C3=A9"},
		{strings.Repeat("a", 200), strings.Repeat("a", 200), strings.Repeat("a", 200)},
		{strings.Repeat("a", 201), strings.Repeat("a", 120) + "~" + digestOfLong, strings.Repeat("a", 120) + "/" + digestOfLong},
	} {
		if path, token := Path(c.host), Token(c.host); path != c.path || token != c.token {
			t.Errorf("%q: got %q and %q, want %q and %q", c.host, path, token, c.path, c.token)
		}
	}
}

// digestOfLong is what sha256sum gives for 201 times "a".
const digestOfLong = "a92efd82109373e58f9a2056dee01e807e216ce6075f7051207c0a9f7d666e50"

func TestTerminal(t *testing.T) {
	for text, want := range map[string]string{
		"plain é 日本": "plain é 日本", "a\nb\tc\r": `a\nb\tc\x0d`, "\x1b[2J\x7f": `\x1b[2J\x7f`,
		"\xff\ufffd": `\xff` + "\ufffd", "\u009b\u202e\u2028\u061c": `\u009b\u202e\u2028\u061c`,
	} {
		if got := Terminal(text); got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

var validToken = regexp.MustCompile(`^[-/_=a-zA-Z0-9]+$`)

func check(t rapid.TB, a, b string) {
	if shown := Terminal(a); !utf8.ValidString(shown) || strings.ContainsFunc(shown, Unsafe) {
		t.Fatalf("%q is shown as %q", a, shown)
	}
	if a == "" {
		return
	}
	if path := Path(a); filepath.Base(path) != path || len(path) > 255 || strings.ContainsAny(path[:1], ".@") || strings.Contains(path, "\x00") {
		t.Fatalf("%q has the path %q", a, path)
	}
	if !validToken.MatchString(Token(a)) {
		t.Fatalf("%q has the token %q", a, Token(a))
	}
	if a != b && (Path(a) == Path(b) || Token(a) == Token(b)) {
		t.Fatalf("%q and %q share a name", a, b)
	}
}

func TestNamesAreSafeAndDistinct(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		host := string(rapid.SliceOfN(rapid.Byte(), 1, 300).Draw(t, "host"))
		for _, other := range []string{Path(host), Token(host), host + "x", host[1:]} {
			check(t, host, other)
		}
	})
}

func FuzzEscape(f *testing.F) {
	f.Add("a.b", "a=2Eb")
	f.Add("\xe2\x80\u202e", "../")
	f.Fuzz(func(t *testing.T, a, b string) { check(t, a, b) })
}

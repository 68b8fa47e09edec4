// Package escape keeps users' text from acting as syntax in paths, subjects and terminals.
package escape

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A file name holds 255 bytes. Longer names are cut and end in "~" and a digest.
const (
	maxName    = 200
	keptOfLong = 120
)

// Path returns a file name for host. Different hosts get different names, and a
// usual host name stays as it is.
func Path(host string) string {
	return name(host, func(i int, c byte) bool { return plain(c) || c == '.' && i > 0 })
}

// Token returns one token of a NATS subject or KV key for host. Different hosts
// get different tokens.
func Token(host string) string {
	token := name(host, func(_ int, c byte) bool { return plain(c) })
	// KV keys allow "=" and "/", and neither "%" nor "~".
	return tokenMarks.Replace(token)
}

var tokenMarks = strings.NewReplacer("%", "=", "~", "/")

func plain(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '-' || c == '_'
}

func name(text string, keep func(i int, c byte) bool) string {
	escaped := make([]byte, 0, len(text))
	for i := range len(text) {
		if keep(i, text[i]) {
			escaped = append(escaped, text[i])
		} else {
			escaped = fmt.Appendf(escaped, "%%%02X", text[i])
		}
	}
	if len(escaped) > maxName {
		return fmt.Sprintf("%s~%x", escaped[:keptOfLong], sha256.Sum256([]byte(text)))
	}
	return string(escaped)
}

// Terminal writes control characters, direction overrides and invalid UTF-8 as
// backslash escapes, so that text cannot move the cursor or fake a line.
func Terminal(text string) string {
	if utf8.ValidString(text) && strings.IndexFunc(text, Unsafe) < 0 {
		return text
	}
	var escaped []byte
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case r == '\n':
			escaped = append(escaped, `\n`...)
		case r == '\t':
			escaped = append(escaped, `\t`...)
		case size == 1 && (r == utf8.RuneError || Unsafe(r)):
			escaped = fmt.Appendf(escaped, `\x%02x`, text[0])
		case Unsafe(r):
			escaped = fmt.Appendf(escaped, `\u%04x`, r)
		default:
			escaped = append(escaped, text[:size]...)
		}
		text = text[size:]
	}
	return string(escaped)
}

// Unsafe reports whether r must not reach a terminal as it is.
func Unsafe(r rune) bool {
	return unicode.IsControl(r) || r >= 0x600 && unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

package sqlout

import (
	"cmp"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/auditline/auditline/internal/escape"
)

// tsvStyle has no header, and escapes only what would break a line or a C string.
type tsvStyle struct {
	w        io.Writer
	terminal bool
}

var tsvEscapes = strings.NewReplacer(`\`, `\\`, "\t", `\t`, "\n", `\n`, "\r", `\r`, "\x00", `\0`)

func (tsvStyle) header([]column) error { return nil }
func (tsvStyle) end([]column) error    { return nil }

func (s tsvStyle) row(columns []column, cells []cell) error {
	texts := make([]string, len(cells))
	for i, c := range cells {
		if texts[i] = c.text; c.null {
			texts[i] = `\N`
		} else if !columns[i].literal {
			texts[i] = tsvEscapes.Replace(c.text)
		}
		if s.terminal {
			texts[i] = escape.Terminal(texts[i])
		}
	}
	_, err := fmt.Fprintln(s.w, strings.Join(texts, "\t"))
	return err
}

type csvStyle struct {
	w        io.Writer
	terminal bool
}

// formulaStarts make a spreadsheet compute a cell. Some read the full-width forms alike.
const formulaStarts = "=+-@＝＋－＠"

// text puts an apostrophe before what a spreadsheet would take for a formula.
func (s csvStyle) text(text string) string {
	first, _ := utf8.DecodeRuneInString(strings.TrimLeftFunc(text, func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsGraphic(r) }))
	if strings.ContainsRune(formulaStarts, first) || strings.HasPrefix(text, "\t") || strings.HasPrefix(text, "\r") {
		text = "'" + text
	}
	if s.terminal {
		text = escape.Terminal(text)
	}
	// Some spreadsheets also split at semicolons and tabs.
	if strings.ContainsAny(text, ",;\t\"\r\n") || strings.HasPrefix(text, " ") {
		return `"` + strings.ReplaceAll(text, `"`, `""`) + `"`
	}
	return text
}

func (s csvStyle) print(texts []string) error {
	// Readers skip a blank line.
	_, err := fmt.Fprintln(s.w, cmp.Or(strings.Join(texts, ","), `""`))
	return err
}

func (s csvStyle) header(columns []column) error {
	names := make([]string, len(columns))
	for i := range columns {
		names[i] = s.text(columns[i].name)
	}
	return s.print(names)
}

func (s csvStyle) row(columns []column, cells []cell) error {
	texts := make([]string, len(cells))
	for i, c := range cells {
		if texts[i] = c.text; !columns[i].number {
			texts[i] = s.text(c.text)
		}
	}
	return s.print(texts)
}

func (csvStyle) end([]column) error { return nil }

type markdownStyle struct{ w io.Writer }

// An underscore inside a word is not markup.
var markup = regexp.MustCompile("[\\\\|*`\\[\\]<>&~$]|\\b_+|_+\\b")

func markdownText(text string) string {
	return markup.ReplaceAllStringFunc(escape.Terminal(text), func(marks string) string {
		return strings.Repeat(`\`+marks[:1], len(marks))
	})
}

func (s markdownStyle) print(texts []string) error {
	_, err := fmt.Fprintln(s.w, "|", strings.Join(texts, " | "), "|")
	return err
}

func (s markdownStyle) header(columns []column) error {
	names, rules := make([]string, len(columns)), make([]string, len(columns))
	for i, c := range columns {
		if names[i], rules[i] = markdownText(c.name), "---"; c.number {
			rules[i] = "--:"
		}
	}
	if err := s.print(names); err != nil {
		return err
	}
	return s.print(rules)
}

func (s markdownStyle) row(_ []column, cells []cell) error {
	texts := make([]string, len(cells))
	for i, c := range cells {
		texts[i] = markdownText(c.text)
	}
	return s.print(texts)
}

func (markdownStyle) end([]column) error { return nil }

// Package sqltext writes and inspects the text of ClickHouse statements.
package sqltext

import (
	"fmt"
	"regexp"
	"strings"
)

// Quote returns a string literal that holds exactly text.
func Quote(text string) string { return quote(text, '\'') }

// Identifier returns a quoted identifier that is exactly name.
func Identifier(name string) string { return quote(name, '`') }

// quote leaves only plain bytes as they are, because drivers and proxies give
// a meaning to some punctuation even inside quotes.
func quote(text string, mark byte) string {
	quoted := append(make([]byte, 0, len(text)+2), mark)
	for i := range len(text) {
		if c := text[i]; isWord(c) || strings.IndexByte(" -./:,=", c) >= 0 {
			quoted = append(quoted, c)
		} else {
			quoted = fmt.Appendf(quoted, `\x%02x`, c)
		}
	}
	return string(append(quoted, mark))
}

func isWord(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '_'
}

// Statement is what can be told of a query without parsing it in full.
type Statement struct {
	// Text is the query without its FORMAT clause and final semicolon.
	Text string
	// Verb is the first word, in upper case.
	Verb string
	// Format is the name in a final FORMAT clause, if there is one.
	Format string
	// Several is set if the text holds more than one statement.
	Several bool

	redirected bool
}

var (
	heredoc      = regexp.MustCompile(`^\$\w*\$`)
	firstWord    = regexp.MustCompile(`^[\s(]*(\w+)`)
	formatClause = regexp.MustCompile(`(?is)[\s)'](FORMAT\s+([a-z]\w*))(\s+SETTINGS\s+\w+\s*=.*)?$`)
	intoOutfile  = regexp.MustCompile(`(?i)\bINTO\s+OUTFILE\b`)
)

// Inspect takes a query apart.
func Inspect(query string) Statement {
	code := strings.TrimRight(mask(query), "; \t\r\n")
	s := Statement{Text: query[:len(code)], Several: strings.Contains(code, ";"), redirected: intoOutfile.MatchString(code)}
	if word := firstWord.FindStringSubmatch(code); word != nil {
		s.Verb = strings.ToUpper(word[1])
	}
	if at := formatClause.FindStringSubmatchIndex(code); at != nil {
		// These words follow a column that is called format.
		if name := query[at[4]:at[5]]; !strings.EqualFold(name, "asc") && !strings.EqualFold(name, "desc") {
			s.Text, s.Format = s.Text[:at[2]]+s.Text[at[3]:], name
		}
	}
	return s
}

// Selects reports whether the statement is one SELECT that returns its rows.
func (s Statement) Selects() bool {
	return !s.Several && !s.redirected && (s.Verb == "SELECT" || s.Verb == "WITH" || s.Verb == "FROM")
}

// mask blanks comments and fills quoted text with quotes, keeping every offset.
func mask(query string) string {
	var code strings.Builder
	for rest := query; rest != ""; {
		size, fill := 1, rest[:1]
		switch {
		case strings.HasPrefix(rest, "--"), strings.HasPrefix(rest, "# "), strings.HasPrefix(rest, "#!"), strings.HasPrefix(rest, "//"):
			size, fill = through(rest, 2, "\n"), " "
		case strings.HasPrefix(rest, "/*"):
			size, fill = through(rest, 2, "*/"), " "
		case rest[0] == '$' && heredoc.MatchString(rest):
			mark := heredoc.FindString(rest)
			size, fill = through(rest, len(mark), mark), "'"
		case rest[0] == '\'' || rest[0] == '"' || rest[0] == '`':
			size, fill = quotedSize(rest), "'"
		}
		code.WriteString(strings.Repeat(fill, size))
		rest = rest[size:]
	}
	return code.String()
}

func through(text string, from int, end string) int {
	if i := strings.Index(text[from:], end); i >= 0 {
		return from + i + len(end)
	}
	return len(text)
}

func quotedSize(text string) int {
	for i := 1; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case text[0]:
			return i + 1
		}
	}
	return len(text)
}

package sqlout

import (
	"fmt"
	"regexp"
	"strings"
)

type column struct {
	name            string
	number, literal bool
}

type cell struct {
	text string
	null bool
}

// style prints a table of cells.
type style interface {
	header(columns []column) error
	row(columns []column, cells []cell) error
	end(columns []column) error
}

var (
	numberType = regexp.MustCompile(`^(?:(?:Nullable|LowCardinality)\()*(?:U?Int\d|B?Float\d|Decimal)`)
	// ClickHouse writes these types as SQL literals, which keep their escapes.
	literalType = regexp.MustCompile(`^(?:Nullable\()?(?:Array|Map|Tuple|Nested)\(`)
)

// typedPrinter reads TabSeparatedWithNamesAndTypes.
type typedPrinter struct {
	style   style
	lines   int
	columns []column
	cells   []cell
}

func (p *typedPrinter) line(line []byte) error {
	p.lines++
	texts := strings.Split(string(line), "\t")
	switch {
	case p.lines == 1:
		for _, name := range texts {
			p.columns = append(p.columns, column{name: unescape(name)})
		}
		return nil
	case len(line) == 0 && len(p.columns) > 1:
		// A blank line comes before totals.
		return nil
	case len(texts) != len(p.columns):
		return fmt.Errorf("line %d of the result has %d values, want %d: run one statement at a time", p.lines, len(texts), len(p.columns))
	case p.lines == 2:
		for i, kind := range texts {
			p.columns[i].number, p.columns[i].literal = numberType.MatchString(kind), literalType.MatchString(kind)
		}
		return p.style.header(p.columns)
	}
	p.cells = p.cells[:0]
	for i, text := range texts {
		if text == `\N` {
			p.cells = append(p.cells, cell{null: true})
		} else if p.columns[i].literal {
			p.cells = append(p.cells, cell{text: text})
		} else {
			p.cells = append(p.cells, cell{text: unescape(text)})
		}
	}
	return p.style.row(p.columns, p.cells)
}

func (p *typedPrinter) end() error {
	if p.lines < 2 {
		return nil
	}
	return p.style.end(p.columns)
}

var unescapes = strings.NewReplacer(`\\`, `\`, `\t`, "\t", `\n`, "\n", `\r`, "\r", `\0`, "\x00", `\b`, "\b", `\f`, "\f", `\'`, "'")

func unescape(text string) string {
	if !strings.Contains(text, `\`) {
		return text
	}
	return unescapes.Replace(text)
}

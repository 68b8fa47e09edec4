package sqlout

import (
	"fmt"
	"io"
	"strings"

	"github.com/rivo/uniseg"

	"github.com/auditline/auditline/internal/escape"
)

const (
	// sampleSize is how much text decides the columns' widths. Later rows are printed as they come.
	sampleSize = 1 << 20
	// maxWidth keeps one long value from padding every row. The value itself is never cut.
	maxWidth = 100
)

type tableStyle struct {
	w      io.Writer
	widths []int
	// sample holds the header and first rows until it is printed.
	sample        [][]string
	sampled, rows int
}

func (t *tableStyle) header(columns []column) error {
	t.widths = make([]int, len(columns))
	names := make([]string, len(columns))
	for i := range columns {
		names[i] = escape.Terminal(columns[i].name)
	}
	t.measure(names)
	return nil
}

func (t *tableStyle) measure(texts []string) {
	t.sample = append(t.sample, texts)
	for i, text := range texts {
		t.widths[i] = min(max(t.widths[i], uniseg.StringWidth(text)), maxWidth)
		t.sampled += len(text) + 1
	}
}

func (t *tableStyle) row(columns []column, cells []cell) error {
	t.rows++
	texts := make([]string, len(cells))
	for i, c := range cells {
		if texts[i] = escape.Terminal(c.text); c.null {
			texts[i] = "NULL"
		}
	}
	if t.sample == nil {
		return t.print(columns, texts)
	}
	if t.measure(texts); t.sampled > sampleSize {
		return t.printSample(columns)
	}
	return nil
}

func (t *tableStyle) printSample(columns []column) error {
	if t.sample == nil {
		return nil
	}
	rules := make([]string, len(columns))
	for i, width := range t.widths {
		rules[i] = strings.Repeat("─", width)
	}
	for _, texts := range append([][]string{t.sample[0], rules}, t.sample[1:]...) {
		if err := t.print(columns, texts); err != nil {
			return err
		}
	}
	t.sample = nil
	return nil
}

func (t *tableStyle) print(columns []column, texts []string) error {
	for i, text := range texts {
		padding := strings.Repeat(" ", max(t.widths[i]-uniseg.StringWidth(text), 0))
		if columns[i].number {
			texts[i] = padding + text
		} else if i < len(texts)-1 {
			texts[i] = text + padding
		}
	}
	_, err := fmt.Fprintln(t.w, strings.Join(texts, "  "))
	return err
}

func (t *tableStyle) end(columns []column) error {
	if err := t.printSample(columns); err != nil {
		return err
	}
	noun := "rows"
	if t.rows == 1 {
		noun = "row"
	}
	_, err := fmt.Fprintf(t.w, "(%d %s)\n", t.rows, noun)
	return err
}

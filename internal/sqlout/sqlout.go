// Package sqlout runs a user's query and prints its result.
package sqlout

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/internal/sqltext"
	"github.com/auditline/auditline/internal/warehouse"
)

// Format is a way to print a result.
type Format string

// The formats. The zero value is Table on a terminal and TSV elsewhere.
const (
	Table    Format = "table"
	TSV      Format = "tsv"
	JSON     Format = "json"
	CSV      Format = "csv"
	Markdown Format = "markdown"
	Parquet  Format = "parquet"
)

func (f *Format) String() string { return string(*f) }

// Type names the value in a flag's help.
func (f *Format) Type() string { return "format" }

// Set reads a format's name.
func (f *Format) Set(name string) error {
	*f = Format(strings.ToLower(name))
	if !slices.Contains([]Format{Table, TSV, JSON, CSV, Markdown, Parquet}, *f) {
		return errors.New("use table, tsv, json, csv, markdown or parquet")
	}
	return nil
}

// Output is where and how to print.
type Output struct {
	Writer   io.Writer
	Format   Format
	Terminal bool
}

// Run runs query and prints its result, if it has one. A FORMAT clause in the
// query gives ClickHouse's own format of that name.
func Run(ctx context.Context, db *warehouse.DB, query string, out Output) error {
	statement := sqltext.Inspect(query)
	if statement.Verb == "INSERT" {
		statement = sqltext.Statement{Text: query}
	}
	buffered := bufio.NewWriterSize(out.Writer, 64<<10)
	format, printer, err := out.choose(statement, buffered)
	if err != nil {
		return err
	}
	if printer == nil {
		return db.Export(ctx, out.Writer, format, statement.Text)
	}
	lines := &lineSplitter{take: printer.line}
	if err = db.Export(ctx, lines, format, statement.Text); err == nil && len(lines.partial) > 0 {
		err = printer.line(lines.partial)
	}
	if err == nil {
		err = printer.end()
	}
	return errors.Join(err, buffered.Flush())
}

// printer takes a result line by line, each without its line end.
type printer interface {
	line(text []byte) error
	end() error
}

// choose returns the format to ask for, and its printer, which is nil for bytes that pass unchanged.
func (out Output) choose(statement sqltext.Statement, w *bufio.Writer) (string, printer, error) {
	typed := func(s style) (string, printer, error) { return warehouse.FormatTyped, &typedPrinter{style: s}, nil }
	switch {
	case strings.TrimSpace(statement.Text) == "":
		return "", nil, errors.New("the query is empty")
	case statement.Format != "" && out.Format != "":
		return "", nil, errors.New("the query has a FORMAT clause and --format is given: keep one")
	case statement.Format != "" && out.Terminal:
		return statement.Format, textPrinter{w, true}, nil
	case statement.Format != "":
		return statement.Format, nil, nil
	case out.Format == Parquet && out.Terminal:
		return "", nil, errors.New("parquet is binary: send it to a file with > result.parquet")
	case out.Format == Parquet:
		return "Parquet", nil, nil
	case out.Format == JSON:
		return warehouse.FormatJSON, textPrinter{w, out.Terminal}, nil
	case out.Format == CSV:
		return typed(csvStyle{w, out.Terminal})
	case out.Format == Markdown:
		return typed(markdownStyle{w})
	case out.Format == Table || out.Format == "" && out.Terminal:
		return typed(&tableStyle{w: w})
	}
	return typed(tsvStyle{w, out.Terminal})
}

// textPrinter passes lines on as valid UTF-8.
type textPrinter struct {
	w        io.Writer
	terminal bool
}

func (p textPrinter) line(text []byte) error {
	cells := strings.Split(string(text), "\t")
	for i, cell := range cells {
		if p.terminal {
			cell = escape.Terminal(cell)
		}
		cells[i] = strings.ToValidUTF8(cell, "\ufffd")
	}
	_, err := fmt.Fprintln(p.w, strings.Join(cells, "\t"))
	return err
}

func (textPrinter) end() error { return nil }

// maxLineSize bounds a row: several times the largest event with every byte escaped.
const maxLineSize = 256 << 20

// lineSplitter hands complete lines to take.
type lineSplitter struct {
	take    func([]byte) error
	partial []byte
}

func (s *lineSplitter) Write(data []byte) (int, error) {
	for part := range bytes.Lines(data) {
		if len(s.partial)+len(part) > maxLineSize {
			return 0, fmt.Errorf("a row is over the limit of %d bytes: select less, or use --format parquet", maxLineSize)
		}
		s.partial = append(s.partial, part...)
		if line, complete := bytes.CutSuffix(s.partial, []byte("\n")); complete {
			if err := s.take(line); err != nil {
				return 0, err
			}
			s.partial = s.partial[:0]
		}
	}
	return len(data), nil
}

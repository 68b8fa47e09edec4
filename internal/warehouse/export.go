package warehouse

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/auditline/auditline/internal/sqltext"
)

// The formats that Export gives over any protocol.
const (
	FormatTyped = "TabSeparatedWithNamesAndTypes"
	FormatJSON  = "JSONEachRow"
)

var readingVerbs = []string{"SELECT", "WITH", "FROM", "SHOW", "DESC", "DESCRIBE", "EXPLAIN", "EXISTS", "CHECK", "KILL"}

// Export runs any statement that has no FORMAT clause for its result, and
// streams the result to out in one of ClickHouse's formats.
func (db *DB) Export(ctx context.Context, out io.Writer, format, statement string) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if db.rawFormats {
		result, err := db.conn.QueryFormat(ctx, format, statement)
		if err != nil {
			return err
		}
		_, err = io.Copy(out, result)
		return errors.Join(err, result.Close())
	}
	if !slices.Contains(readingVerbs, sqltext.Inspect(statement).Verb) {
		return db.conn.Exec(ctx, statement)
	}
	if format != FormatTyped && format != FormatJSON {
		return fmt.Errorf("ClickHouse writes %s only over HTTP: use an http:// or https:// DSN", format)
	}
	rows, err := db.conn.Query(ctx, statement)
	if errors.Is(err, io.EOF) && ctx.Err() == nil && db.Ping(ctx) == nil {
		// The driver's word for a statement that ends without a block.
		return nil
	} else if err != nil {
		return err
	}
	defer rows.Close()
	defer cancel()
	return render(out, rows, format == FormatJSON)
}

// render does what the server would, for the native protocol, which carries only blocks.
func render(out io.Writer, rows driver.Rows, asJSON bool) error {
	buffered := bufio.NewWriter(out)
	columns := rows.ColumnTypes()
	cells := make([]string, len(columns))
	if !asJSON {
		for _, part := range []func(driver.ColumnType) string{driver.ColumnType.Name, driver.ColumnType.DatabaseTypeName} {
			for i, column := range columns {
				cells[i] = tsvEscapes.Replace(part(column))
			}
			fmt.Fprintln(buffered, strings.Join(cells, "\t"))
		}
	}
	scan := reflect.ValueOf(rows.Scan)
	targets := make([]reflect.Value, len(columns))
	for rows.Next() {
		for i, column := range columns {
			targets[i] = reflect.New(column.ScanType())
		}
		if err, failed := reflect.TypeAssert[error](scan.Call(targets)[0]); failed {
			return err
		}
		for i, column := range columns {
			if value := (typedValue{targets[i], column.DatabaseTypeName()}); asJSON {
				cells[i] = jsonString(column.Name()) + ":" + value.literal(true)
			} else {
				cells[i] = value.cell()
			}
		}
		line := strings.Join(cells, "\t")
		if asJSON {
			line = "{" + strings.Join(cells, ",") + "}"
		}
		if _, err := fmt.Fprintln(buffered, line); err != nil {
			return err
		}
	}
	return errors.Join(buffered.Flush(), rows.Err())
}

package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/sqlout"
	"github.com/auditline/auditline/internal/textin"
	"github.com/auditline/auditline/internal/warehouse/access"
)

func init() { verbs = append(verbs, sqlCommand) }

// maxQueryInput bounds a query on standard input. ClickHouse's own default is 256 KiB.
const maxQueryInput = 16 << 20

func sqlCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sql [flags] QUERY",
		Short: "Query the events in ClickHouse",
		Long: `Run one ClickHouse statement, or with - the one on standard input.

It goes to AUDITLINE_CLICKHOUSE_DSN if that is set and --dir is not. Otherwise it
goes to the folder's database, whether auditline up is running there or not.
The result is a table on a terminal, and else tab-separated rows with no header.`,
		Example: `  auditline sql "SELECT time, host, actor, operation, target FROM audit.changes ORDER BY time DESC LIMIT 10"
  auditline sql --format csv "SELECT * FROM audit.failed_logins_by_source" > logins.csv
  auditline sql "SHOW TABLES FROM audit"`,
	}
	dir := dirFlag(cmd)
	var format sqlout.Format
	cmd.Flags().Var(&format, "format", "table, tsv, json (one object a line), csv, markdown or parquet")
	migrate := cmd.Flags().Bool("migrate", false, "first create or upgrade the schema, as an exporter would; QUERY is then optional")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if len(args) > 1 || len(args) == 0 && !*migrate {
			return errors.New(`give one query, in quotes, such as: auditline sql "SELECT count() FROM audit.events"`)
		}
		if len(args) == 1 && args[0] == "-" {
			if args[0], err = readQuery(cmd.InOrStdin()); err != nil {
				return fmt.Errorf("read query: %w", err)
			}
		}
		db, err := openWarehouse(cmd, *dir)
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, db.Close()) }()
		if *migrate {
			if err := db.Migrate(cmd.Context()); err != nil || len(args) == 0 {
				return err
			}
		}
		file, isFile := cmd.OutOrStdout().(*os.File)
		return sqlout.Run(cmd.Context(), db.DB, args[0],
			sqlout.Output{Writer: cmd.OutOrStdout(), Format: format, Terminal: isFile && term.IsTerminal(int(file.Fd()))})
	}
	return cmd
}

func readQuery(input io.Reader) (string, error) {
	text, err := textin.NewText(input)
	if err != nil {
		return "", err
	}
	defer text.Close()
	query, err := io.ReadAll(io.LimitReader(text, maxQueryInput+1))
	if len(query) > maxQueryInput {
		return "", fmt.Errorf("it is over the limit of %d bytes", maxQueryInput)
	}
	return string(query), err
}

// openWarehouse reaches the database for a command that has dirFlag.
func openWarehouse(cmd *cobra.Command, dir datadir.Dir) (*access.Session, error) {
	return access.Open(cmd.Context(), dir, cmd.Flags().Changed("dir"), slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)))
}

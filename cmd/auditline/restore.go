package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/exporter"
	"github.com/auditline/auditline/internal/recordfiles"
	"github.com/auditline/auditline/internal/restore"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/warehouse"
	"github.com/auditline/auditline/internal/warehouse/access"
)

func init() { verbs = append(verbs, restoreCommand) }

type restoreFlags struct {
	dir                         *datadir.Dir
	keys                        []string
	broker, replace, clickHouse bool
	records                     string
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore [--broker] [--clickhouse] [--records FOLDER] [ARCHIVE...]",
		Short: "Rebuild the broker's heads, the table or RECORDSTREAM files from archives",
		Long: `Verify the archives, then add to each named place what it lacks. It is safe to
interrupt and to repeat. In a fleet, name every chainer's archive; without any,
the archive in --dir is used.

Exit status 1 means that an archive is not intact, and nothing was changed.`,
		Example: `  auditline restore --key verify.key --broker --clickhouse /mnt/archive-0 /mnt/archive-1
  auditline restore --records /tmp/case-17 data/archive`,
	}
	f := restoreFlags{dir: dirFlag(cmd)}
	cmd.Flags().StringArrayVar(&f.keys, "key", nil, "check signatures with the public keys in `FILE`")
	cmd.Flags().BoolVar(&f.broker, "broker", false, "restore the heads on the broker of AUDITLINE_NATS_URL, or of --dir")
	cmd.Flags().BoolVar(&f.replace, "replace", false, "with --broker, first delete streams that are of another deployment")
	cmd.Flags().BoolVar(&f.clickHouse, "clickhouse", false, "restore audit.events at AUDITLINE_CLICKHOUSE_DSN, or in --dir")
	cmd.Flags().StringVar(&f.records, "records", "", "restore RECORDSTREAM files in `FOLDER`")
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		err := f.run(cmd, paths)
		if errors.Is(err, restore.ErrNotIntact) {
			return finding{err}
		}
		return err
	}
	return cmd
}

func (f restoreFlags) run(cmd *cobra.Command, paths []string) error {
	if !f.broker && !f.clickHouse && f.records == "" {
		return errors.New("say what to restore: --broker, --clickhouse or --records FOLDER")
	}
	if len(paths) == 0 {
		if paths = []string{f.dir.Archive()}; len(f.keys) == 0 {
			f.keys = []string{f.dir.VerifyKey()}
		}
	}
	keys, err := checkpoint.LoadKeys(f.keys...)
	if err != nil {
		return err
	}
	if len(keys) == 0 {
		fmt.Fprintln(cmd.ErrOrStderr(), "auditline: without --key, a rewritten archive would be restored as it is")
	}
	source, err := restore.Open(cmd.Context(), paths, keys)
	if err == nil && f.broker {
		err = f.restoreBroker(cmd, source)
	}
	if err == nil && f.clickHouse {
		err = f.restoreTable(cmd, source)
	}
	if err == nil && f.records != "" {
		err = f.restoreFiles(cmd, source)
	}
	return err
}

func (f restoreFlags) restoreBroker(cmd *cobra.Command, source *restore.Source) error {
	layout, err := stage.Load[bus.Layout]()
	if err != nil {
		return err
	}
	work := func(b *bus.Bus) error {
		heads, err := source.Broker(cmd.Context(), b, layout, f.replace)
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "broker: every head is in place, %d of them added now\n", heads)
		}
		return err
	}
	settings, err := brokerSettings(*f.dir)
	if errors.Is(err, datadir.ErrStopped) {
		return withPipeline(cmd.Context(), *f.dir, work)
	} else if err != nil {
		return err
	}
	b, err := bus.DialBare(settings, bus.RoleOperator)
	if err != nil {
		return err
	}
	defer b.Close()
	return work(b)
}

func (f restoreFlags) restoreTable(cmd *cobra.Command, source *restore.Source) error {
	b, err := connect(cmd.Context(), *f.dir)
	if err == nil {
		defer b.Close()
		err = restore.AwaitExporters(cmd.Context(), b, bus.SinkClickHouse)
	}
	if err != nil && !errors.Is(err, datadir.ErrStopped) && !errors.Is(err, bus.ErrNoDeployment) {
		return fmt.Errorf("wait for the exporters (or stop them, and unset AUDITLINE_NATS_URL): %w", err)
	}
	db, err := openWarehouseToFill(cmd, *f.dir)
	if err != nil {
		return err
	}
	defer db.Close()
	rows, err := source.ClickHouse(cmd.Context(), db.DB)
	if err == nil {
		fmt.Fprintf(cmd.OutOrStdout(), "ClickHouse: %d rows added\n", rows)
	}
	return err
}

// openWarehouseToFill is openWarehouse, but a folder whose database is gone gets a new one.
func openWarehouseToFill(cmd *cobra.Command, dir datadir.Dir) (*access.Session, error) {
	settings, err := stage.Load[warehouse.Settings]()
	if _, statErr := os.Stat(string(dir)); err == nil && settings.DSN == "" && statErr == nil {
		err = os.MkdirAll(dir.ClickHouse(), 0o700)
	}
	if err != nil {
		return nil, err
	}
	return openWarehouse(cmd, dir)
}

func (f restoreFlags) restoreFiles(cmd *cobra.Command, source *restore.Source) error {
	settings, err := stage.Load[exporter.Settings]()
	if err != nil {
		return err
	}
	written, err := source.Records(cmd.Context(), recordfiles.Options{Dir: f.records, MaxSize: int64(settings.RecordsSize), Gzip: settings.RecordsGzip})
	if err == nil {
		fmt.Fprintf(cmd.OutOrStdout(), "RECORDSTREAM: %d records added\n", written)
	}
	return err
}

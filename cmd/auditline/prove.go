package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/proof"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/filter"
)

func init() { verbs = append(verbs, proveCommand) }

func proveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "prove [flags] [ARCHIVE...]",
		Short: "Write a file that proves events to someone with the public key",
		Long: `Pick events by host, log and seq, or by filter, and write each with its record,
an inclusion proof and the signed checkpoint. The file reveals no other event.
Check it anywhere with: auditline verify --key verify.key FILE`,
		Example: `  auditline prove --host web-1 --seq 4711 -o event.proof data
  auditline prove --filter '(&(actor=alice)(action=stop))' -o stops.proof data`,
	}
	dir, flags := dirFlag(cmd), cmd.Flags()
	var selection proof.Selection
	flags.StringVar(&selection.Host, "host", "", "the events' `host`")
	flags.Uint64Var(&selection.LogID, "log", 0, "the log's `id`, needed with --seq if the host has several")
	flags.IntVar(&selection.Limit, "limit", proof.DefaultLimit, "fail if more than this `number` of events match")
	seqs := flags.String("seq", "", "seq `numbers`, such as 17 or 1-3,5")
	expression := flags.String("filter", "", "an LDAP-style `filter`, as for auditline cat")
	output := flags.StringP("output", "o", "", "write to this `file` in place of standard output")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if selection.Seqs, err = events.ParseRangeSet(*seqs); err != nil {
			return fmt.Errorf("--seq: %w", err)
		}
		if *expression != "" {
			if selection.Filter, err = filter.Parse(*expression); err != nil {
				return fmt.Errorf("--filter: %w", err)
			}
		}
		if len(selection.Seqs) == 0 && selection.Filter == nil {
			return errors.New("pick events with --seq or --filter; see `auditline prove --help`")
		}
		if selection.Limit < 1 {
			return errors.New("--limit must be at least 1")
		}
		reader, err := archive.Open(archivePaths(args, *dir)...)
		if err != nil {
			return err
		}
		file, err := proof.Prove(cmd.Context(), reader, selection)
		if err != nil {
			return err
		}
		text, err := file.Marshal()
		if err != nil {
			return err
		}
		return writeResult(cmd, *output, text)
	}
	return cmd
}

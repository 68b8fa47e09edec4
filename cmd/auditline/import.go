package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/importer"
	"github.com/auditline/auditline/internal/input"
	"github.com/auditline/auditline/internal/progress"
	"github.com/auditline/auditline/internal/rules"
	"github.com/auditline/auditline/pkg/events"
)

func init() { verbs = append(verbs, importCommand) }

func importCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import [flags] PATH...",
		Short: "Load journals and other audit files into the pipeline",
		Long: `Load journal files, journalctl's export and JSON output, fez JSON lines, RECORDSTREAM
and AUDTRAIL files, plain or compressed. The format is found by content. A PATH may be
a folder, or - for standard input.

Each entry becomes one event with its own time. Importing the same entries again, or
again after an interruption, adds nothing twice. Bad lines are reported and the good
ones loaded: the exit status is then 1, or 2 if a PATH could not be read at all.`,
		Example: `  auditline import /mnt/evidence/var/log/journal
  auditline import --host web-1 fez-audit.jsonl.gz`,
	}
	dir := dirFlag(cmd)
	host := cmd.Flags().String("host", "", "`name` of the host for all events (default: the entry's own, else \""+importer.DefaultHost+"\")")
	ruleFiles := rulesFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		if len(paths) == 0 {
			return errors.New("give a file or folder to import, or - for standard input")
		}
		if len(*host) > events.MaxHostSize {
			return fmt.Errorf("--host is over the limit of %d bytes", events.MaxHostSize)
		}
		set, err := rules.Load(*ruleFiles...)
		if err != nil {
			return err
		}
		ctx := cmd.Context()
		var bar *progress.Bar
		problems := input.Problems{Out: cmd.ErrOrStderr(), Before: func() { bar.Clear() }}
		inputs := input.Find(ctx, paths, input.Options{Rules: set, Problem: problems.Add, Note: problems.Note, Rereadable: true})
		defer inputs.Close()
		if len(inputs.Sources) == 0 {
			return inputVerdict(ctx, inputs, &problems)
		}
		err = withPipeline(ctx, *dir, func(b *bus.Bus) error {
			bar = progress.New("importing", inputs.Size())
			inputs.Progress = bar
			counts, err := importer.Run(ctx, b, inputs, importer.Options{Host: *host, Problem: problems.Add})
			bar.Clear()
			fmt.Fprintf(cmd.OutOrStdout(), "%d added, %d already there, %d bad\n", counts.Added, counts.Present, problems.Count)
			return err
		})
		if ctx.Err() != nil {
			return errors.New("interrupted; run the same command again to add the rest")
		} else if err != nil {
			return err
		}
		return inputVerdict(ctx, inputs, &problems)
	}
	return cmd
}

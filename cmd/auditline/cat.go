package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/auditline/auditline/internal/input"
	"github.com/auditline/auditline/internal/progress"
	"github.com/auditline/auditline/internal/render"
	"github.com/auditline/auditline/internal/rules"
	"github.com/auditline/auditline/pkg/filter"
	"github.com/auditline/auditline/pkg/journal"
)

func init() { verbs = append(verbs, catCommand) }

func catCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cat [flags] PATH...",
		Short: "Print the entries in files of any known format",
		Long: `Print journal files, journalctl's export and JSON output, fez JSON lines, RECORDSTREAM
and AUDTRAIL files, plain or compressed. The format is found by content. A PATH may be
a folder, or - for standard input. Journal files are merged in journalctl's order.

  text     time, host, actor, action, target, outcome and message
  json     for journal entries what journalctl -o json --all prints, for other
           tools' RECORDSTREAM files what rdump does, and otherwise as events
  events   JSON with the actor, action, target, outcome, hashes and all fields

What can be read is printed. The exit status is 1 if something was damaged, and 2 if
a PATH could not be read at all.`,
		Example: `  auditline cat --filter '(&(action=login)(outcome=failure))' /var/log/journal
  auditline cat --rules my-rules.yaml --format events system.journal.xz
  auditline cat --format json data/archive`,
	}
	printer := catPrinter{format: render.Text}
	cmd.Flags().Var(&printer.format, "format", "text, json or events")
	filterTexts := cmd.Flags().StringArray("filter", nil, "print only what matches this LDAP-style `filter`")
	ruleFiles := rulesFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		for _, text := range *filterTexts {
			parsed := new(filter.Filter)
			if err := parsed.UnmarshalText([]byte(text)); err != nil {
				return err
			}
			printer.filter = filter.And(printer.filter, parsed)
		}
		set, err := rules.Load(*ruleFiles...)
		if err != nil {
			return err
		}
		if len(paths) == 0 && term.IsTerminal(int(os.Stdin.Fd())) {
			return errors.New("give a file or folder to print; see `auditline cat --help`")
		} else if len(paths) == 0 {
			paths = []string{input.StandardInput}
		}
		return printer.run(cmd, paths, set)
	}
	return cmd
}

// rulesFlag adds --rules to cmd.
func rulesFlag(cmd *cobra.Command) *[]string {
	return cmd.Flags().StringArray("rules", nil, "`file` of rules to try before the built-in ones; may be repeated")
}

type catPrinter struct {
	format   render.Format
	filter   *filter.Filter
	terminal bool
	out      render.Buffer
}

func (p *catPrinter) run(cmd *cobra.Command, paths []string, set *rules.Set) error {
	p.out.Out, p.terminal = cmd.OutOrStdout(), term.IsTerminal(int(os.Stdout.Fd()))
	var bar *progress.Bar
	flush := func() { _ = p.out.Flush() } // The buffer keeps its error.
	problems := input.Problems{Out: cmd.ErrOrStderr(), Before: func() { flush(); bar.Clear() }}
	inputs := input.Find(cmd.Context(), paths, input.Options{Rules: set, Problem: problems.Add, Note: problems.Note, Idle: flush})
	defer inputs.Close()
	// A bar would be in the way of the output, or of a pager.
	if info, err := os.Stdout.Stat(); p.filter != nil && p.terminal || err == nil && info.Mode()&os.ModeNamedPipe == 0 && !p.terminal {
		bar = progress.New("reading", inputs.Size())
		inputs.Progress = bar
		defer bar.Clear()
	}
	visitor := input.Visitor{Problem: problems.Add, Item: func(item *input.Item) error {
		if p.filter != nil && !p.filter.Match(item.Event()) {
			return nil
		}
		if p.print(item); p.terminal && bar != nil {
			problems.Before()
		}
		return p.out.Spill()
	}}
	for _, source := range inputs.Sources {
		if source.Read(cmd.Context(), visitor) != nil {
			break
		}
	}
	if err := p.out.Flush(); err != nil {
		return fmt.Errorf("write output: %w", err)
	}
	return inputVerdict(cmd.Context(), inputs, &problems)
}

func (p *catPrinter) print(item *input.Item) {
	out := p.out.Bytes
	foreign := item.Flow != nil && !item.Own
	switch {
	case item.Entry != nil && p.format == render.JSON:
		if out = journal.AppendJSON(out, item.Entry); p.terminal {
			out = render.EscapeJSON(out, len(p.out.Bytes))
		}
	case foreign && p.format == render.JSON:
		out = append(item.Flow.AppendJSON(out), '\n')
	case foreign && p.format == render.Text:
		out = append(item.Flow.AppendRdump(out), '\n')
	default:
		out = p.format.Append(out, item.Event(), item.Record)
	}
	p.out.Bytes = out
}

// inputVerdict turns what was reported while reading into the command's error.
func inputVerdict(ctx context.Context, inputs *input.Set, problems *input.Problems) error {
	err := fmt.Errorf("not all of the input could be read; problems: %d", problems.Count)
	switch {
	case ctx.Err() != nil:
		return errors.New("interrupted")
	case inputs.Unusable > 0:
		return err
	case problems.Count > 0:
		return finding{err}
	}
	return nil
}

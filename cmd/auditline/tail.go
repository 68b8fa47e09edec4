package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/render"
	"github.com/auditline/auditline/internal/tail"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/filter"
)

func init() { verbs = append(verbs, tailCommand) }

func tailCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tail",
		Short: "Follow events as they are chained",
		Long: `Print events as they are chained, until interrupted. It reads the broker of
AUDITLINE_NATS_URL, or that of the auditline up on --dir. If the broker goes away, tail
waits for it and goes on where it was.`,
		Example: `  auditline tail --host web-1
  auditline tail --since 10m --filter '(&(action=login)(outcome=failure))' --format json`,
		Args: cobra.NoArgs,
	}
	dir, format, flags := dirFlag(cmd), render.Text, cmd.Flags()
	options := tail.Options{Connect: func(ctx context.Context) (*bus.Bus, error) { return connect(ctx, *dir) }}
	flags.Var(&format, "format", "text or json")
	flags.StringVar(&options.Host, "host", "", "follow only the host with this `name`")
	flags.DurationVar(&options.Since, "since", 0, "start with what was chained this long ago, if it is still in the stream")
	filterTexts := flags.StringArray("filter", nil, "print only what matches this LDAP-style `filter`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var picked *filter.Filter
		for _, text := range *filterTexts {
			parsed := new(filter.Filter)
			if err := parsed.UnmarshalText([]byte(text)); err != nil {
				return fmt.Errorf("--filter: %w", err)
			}
			picked = filter.And(picked, parsed)
		}
		if options.Since < 0 {
			return errors.New("--since must not be negative")
		}
		options.Log = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
		options.Started = func() { fmt.Fprintln(cmd.ErrOrStderr(), "Following chained events; Ctrl-C stops.") }
		out := render.Buffer{Out: cmd.OutOrStdout()}
		var event events.Event
		return tail.Follow(cmd.Context(), options, func(span chain.Span) error {
			for i := range span.Records {
				record := &span.Records[i]
				if _, err := event.Decode(record.Body); err != nil {
					return fmt.Errorf("record %d of %v: %w", record.ID, span.Log, err)
				}
				if picked.Match(&event) {
					out.Bytes = format.Append(out.Bytes, &event, record)
				}
				if err := out.Spill(); err != nil {
					return err
				}
			}
			return out.Flush()
		})
	}
	return cmd
}

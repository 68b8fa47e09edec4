package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/internal/send"
	"github.com/auditline/auditline/pkg/events"
)

func init() { verbs = append(verbs, sendCommand) }

// sendFlags are named as the keys of a JSON line are.
var sendFlags = []struct{ name, help string }{
	{"actor", "who acted"},
	{"action", "what was done"},
	{"target", "what it was done to"},
	{"outcome", "success, failure, denied or error"},
	{"message", "a line for people to read"},
}

func sendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "send [flags] [KEY=value...]",
		Short: "Send one event, or JSON lines from standard input",
		Long: `Send one event made of the flags and KEY=value fields. With neither, send an event
for each line of standard input: a fez record, or a JSON object whose keys are actor,
action, target, outcome, message, time (RFC 3339) and any further fields.

Keys are put in capitals, with _ for a dash, dot or space. An event's time is when it
is sent; a line's own time is kept in the field AUDITLINE_TIME. Bad lines are reported
by number, the others are sent, and the exit status is 1.`,
		Example: `  auditline send --actor deploy --action stop --target web-1/nginx.service TICKET=OPS-12
  echo '{"actor":"deploy","action":"login","outcome":"denied"}' | auditline send`,
	}
	dir := dirFlag(cmd)
	socket := cmd.Flags().String("socket", "", "`path` of a collector's or journald's socket, in place of --dir")
	cmd.MarkFlagsMutuallyExclusive("dir", "socket")
	for _, flag := range sendFlags {
		cmd.Flags().String(flag.name, "", flag.help)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		fields, err := eventOfFlags(cmd, args)
		if err != nil {
			return err
		}
		client, err := send.Dial(cmp.Or(*socket, dir.Socket()))
		if err != nil {
			return err
		}
		// Neither reading standard input nor a full socket would heed a signal.
		done := make(chan error, 1)
		go func() {
			if fields != nil {
				done <- client.Send(fields)
			} else {
				done <- sendStandardInput(cmd, client)
			}
		}()
		select {
		case err = <-done:
		case <-cmd.Context().Done():
			err = errors.New("interrupted: some events may not have been sent")
		}
		return errors.Join(err, client.Close(cmd.Context()))
	}
	return cmd
}

// eventOfFlags returns nil when the command line holds no event.
func eventOfFlags(cmd *cobra.Command, args []string) ([]events.Field, error) {
	var pairs []string
	for _, flag := range sendFlags {
		if given := cmd.Flags().Lookup(flag.name); given.Changed {
			pairs = append(pairs, flag.name+"="+given.Value.String())
		}
	}
	if pairs = append(pairs, args...); len(pairs) == 0 || len(pairs) == 1 && pairs[0] == "-" {
		return nil, nil
	}
	var entry send.Entry
	for _, pair := range pairs {
		key, value, ok := strings.Cut(pair, "=")
		if !ok {
			return nil, fmt.Errorf("%.80q is not KEY=value: pass text with --message, and a file of JSON lines with < FILE", pair)
		}
		if err := entry.Add(key, value); err != nil {
			return nil, err
		}
	}
	return entry.Fields()
}

func sendStandardInput(cmd *cobra.Command, client *send.Client) error {
	if file, ok := cmd.InOrStdin().(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		fmt.Fprintln(cmd.ErrOrStderr(), "Reading JSON lines; end with Ctrl-D, or see `auditline send --help`.")
	}
	bad := 0
	sent, err := client.SendLines(cmd.InOrStdin(), func(line int, err error) {
		bad++
		fmt.Fprintf(cmd.ErrOrStderr(), "auditline: line %d: %s\n", line, escape.Terminal(err.Error()))
	})
	if err == nil && bad > 0 {
		return finding{fmt.Errorf("sent %d of %d lines", sent, sent+bad)}
	}
	return err
}

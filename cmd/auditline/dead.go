package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/escape"
)

func init() { verbs = append(verbs, deadCommand) }

func deadCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "dead", Short: "List, replay or discard messages that a stage could not read"}
	var asJSON bool
	list := deadVerb("list [ID...]", "List dead letters", false, func(cmd *cobra.Command, _ *bus.Bus, letter bus.DeadLetter) error {
		if asJSON {
			return json.NewEncoder(cmd.OutOrStdout()).Encode(letter)
		}
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "%d\t%s\t%s\t%s\t%d bytes\t%s\n", letter.ID, letter.Time.UTC().Format(time.RFC3339),
			escape.Terminal(letter.Stage), escape.Terminal(letter.Subject), letter.Size, escape.Terminal(letter.Reason))
		return err
	})
	list.Flags().BoolVar(&asJSON, "json", false, "print one object a line, with the message in base64")
	cmd.AddCommand(list,
		deadVerb("replay (--all | ID...)", "Put dead letters back in RAW, as after an upgrade", true,
			func(cmd *cobra.Command, b *bus.Bus, letter bus.DeadLetter) error {
				return reportLetter(cmd, "replayed", letter, b.Replay(cmd.Context(), letter))
			}),
		deadVerb("discard (--all | ID...)", "Delete dead letters", true,
			func(cmd *cobra.Command, b *bus.Bus, letter bus.DeadLetter) error {
				return reportLetter(cmd, "discarded", letter, b.Discard(cmd.Context(), letter))
			}))
	return cmd
}

func reportLetter(cmd *cobra.Command, done string, letter bus.DeadLetter, err error) error {
	if err == nil {
		fmt.Fprintln(cmd.OutOrStdout(), done, letter.ID)
	}
	return err
}

func deadVerb(use, short string, changes bool, act func(*cobra.Command, *bus.Bus, bus.DeadLetter) error) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short}
	dir, all := dirFlag(cmd), !changes
	if changes {
		cmd.Flags().BoolVar(&all, "all", false, "take every letter")
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !all && len(args) == 0 {
			return errors.New("name letters by the ids that `auditline dead list` shows, or pass --all")
		}
		b, err := connect(cmd.Context(), *dir)
		if err != nil {
			return err
		}
		defer b.Close()
		var problems []error
		unseen := slices.Clone(args)
		for letter, err := range b.DeadLetters(cmd.Context()) {
			id := strconv.FormatUint(letter.ID, 10)
			if err == nil && (len(args) == 0 || slices.Contains(args, id)) {
				unseen = slices.DeleteFunc(unseen, func(arg string) bool { return arg == id })
				err = act(cmd, b, letter)
			}
			if errors.Is(err, bus.ErrNotReplayable) {
				problems = append(problems, finding{err})
			} else if err != nil {
				return err
			}
		}
		for _, id := range unseen {
			problems = append(problems, finding{fmt.Errorf("there is no letter %q", id)})
		}
		return errors.Join(problems...)
	}
	return cmd
}

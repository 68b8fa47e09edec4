// Command auditline runs, queries and checks an audit pipeline.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/internal/version"
)

// Exit statuses, as grep and diff use them.
const (
	exitFinding = 1 // the command ran and found something wrong
	exitTrouble = 2 // the command could not do its job
)

// verbs holds each command's constructor, added by the command's own file.
var verbs []func() *cobra.Command

// finding is an error that ends the program with exitFinding.
type finding struct{ error }

func (f finding) Unwrap() error { return f.error }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// After the first signal, a second one ends the program at once.
	context.AfterFunc(ctx, stop)
	err := rootCommand().ExecuteContext(ctx)
	if err == nil {
		return
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(os.Stderr, "auditline:", escape.Terminal(line))
	}
	if errors.As(err, new(finding)) {
		os.Exit(exitFinding)
	}
	os.Exit(exitTrouble)
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "auditline",
		Short:         "A tamper-evident audit pipeline for Linux hosts",
		Version:       version.String(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	for _, verb := range verbs {
		root.AddCommand(verb())
	}
	return root
}

// dirFlag adds --dir to cmd.
func dirFlag(cmd *cobra.Command) *datadir.Dir {
	dir := new(datadir.Dir)
	cmd.Flags().StringVar((*string)(dir), "dir", cmp.Or(os.Getenv("AUDITLINE_DIR"), datadir.Default),
		"`folder` of auditline up, also set by AUDITLINE_DIR")
	return dir
}

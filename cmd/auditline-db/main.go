// Command auditline-db serves an embedded ClickHouse over HTTP on loopback.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/chdb/library"
	"github.com/auditline/auditline/internal/embeddeddb"
	"github.com/auditline/auditline/internal/version"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := rootCommand().ExecuteContext(ctx)
	stop()
	if err == nil {
		return
	}
	fmt.Fprintf(os.Stderr, "%s: %v\n", embeddeddb.Program, err)
	if errors.Is(err, library.ErrMissing) {
		os.Exit(embeddeddb.ExitNoLibrary)
	}
	os.Exit(1)
}

func rootCommand() *cobra.Command {
	var options serveOptions
	root := &cobra.Command{
		Use:   embeddeddb.Program + " --dir FOLDER",
		Short: "Serve an embedded ClickHouse over HTTP on loopback",
		Long: `Serve an embedded ClickHouse over HTTP on loopback, as the user "default".
auditline up starts it by itself.

Variables:
  ` + embeddeddb.PasswordVariable + `       the password (required)
  ` + embeddeddb.PasswordVariable + `_FILE  a file that holds it
  ` + library.PathVariable + `               libchdb.so; otherwise it is looked for beside this
                              program, in the user's cache and in system folders`,
		Version:           version.String() + " (chDB " + library.Version + ")",
		Args:              cobra.NoArgs,
		SilenceUsage:      true,
		SilenceErrors:     true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
		RunE:              func(cmd *cobra.Command, _ []string) error { return serve(cmd.Context(), options) },
	}
	flags := root.Flags()
	flags.StringVar(&options.dir, "dir", "", "`folder` that holds the data (required)")
	flags.Uint16Var(&options.port, "port", 0, "`port` on 127.0.0.1 (default: a free one)")
	flags.StringVar(&options.config, "config", "", "ClickHouse configuration `file` for the engine")
	flags.BoolVar(&options.supervised, embeddeddb.SupervisedFlag, false, "serve the socket on descriptor 3 until the pipe on descriptor 4 closes")
	root.AddCommand(&cobra.Command{
		Use:   "fetch",
		Short: "Get the ClickHouse library with npm, unless it is there, and print its path",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			path, err := library.Fetch(cmd.Context(), os.Stderr)
			if err == nil {
				fmt.Println(path)
			}
			return err
		},
	})
	return root
}

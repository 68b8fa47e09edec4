package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/up"
)

func init() { verbs = append(verbs, upCommand) }

func upCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "up",
		Short: "Run the whole pipeline on this machine",
		Long: `Run NATS, ClickHouse and all stages on one folder, until SIGINT or SIGTERM.

The stages' variables apply (see collector --help and the others), except those
for NATS and for folders. With AUDITLINE_CLICKHOUSE_DSN, that server takes the
place of the embedded one.`,
		Args: cobra.NoArgs,
	}
	dir := dirFlag(cmd)
	httpAddr := cmd.Flags().String("http", "", "serve the sync protocol on `ADDR`, such as 127.0.0.1:8080")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		log, err := upLog()
		if err != nil {
			return err
		}
		pipeline, err := up.Start(cmd.Context(), up.Options{Dir: *dir, HTTPAddr: *httpAddr, Log: log})
		if errors.Is(err, context.Canceled) && cmd.Context().Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
		printReady(cmd.OutOrStdout(), *dir, pipeline)
		select {
		case <-cmd.Context().Done():
		case <-pipeline.Failed():
		}
		return pipeline.Stop()
	}
	return cmd
}

// upLog is quiet and for people, unless the variables ask for something else.
func upLog() (*slog.Logger, error) {
	common, err := stage.Load[stage.Common]()
	if err != nil {
		return nil, err
	}
	if os.Getenv("AUDITLINE_LOG_LEVEL") == "" {
		common.LogLevel = slog.LevelWarn
	}
	if os.Getenv("AUDITLINE_LOG_FORMAT") == "" {
		common.LogFormat = "text"
	}
	log := common.Logger()
	stage.WarnUnknown(log, append(up.Variables(), stage.Variable{Name: "AUDITLINE_DIR"}, stage.Variable{Name: "AUDITLINE_PEER_TOKEN"}))
	return log, nil
}

func printReady(out io.Writer, dir datadir.Dir, pipeline *up.Pipeline) {
	program, flag := shellWord(os.Args[0]), ""
	if dir != datadir.Default {
		flag = " --dir " + shellWord(string(dir))
	}
	var text strings.Builder
	if pipeline.NoDatabase != nil {
		fmt.Fprintf(&text, "Only the archive and the RECORDSTREAM files are written: %v\n", pipeline.NoDatabase)
	}
	fmt.Fprintf(&text, "auditline is ready: send journald datagrams to %s\n", escape.Terminal(dir.Socket()))
	if pipeline.SyncURL != "" {
		fmt.Fprintf(&text, "Peers sync with %s/auditlog, using the token in %s\n", pipeline.SyncURL, escape.Terminal(dir.Token()))
	}
	fmt.Fprintf(&text, "\nTry, in another terminal:\n  %s send%s --actor ops --action restart --target web-1/nginx.service\n", program, flag)
	if pipeline.NoDatabase == nil {
		fmt.Fprintf(&text, "  %s sql%s 'SELECT time, actor, action, target, outcome FROM audit.events'\n", program, flag)
	}
	fmt.Fprintf(&text, "  %s verify --key %s %s\n", program, shellWord(dir.VerifyKey()), shellWord(dir.Archive()))
	fmt.Fprint(out, text.String())
}

// shellWord quotes text so that a pasted command means what it shows.
func shellWord(text string) string {
	if strings.Trim(text, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-./") == "" {
		return text
	}
	return "'" + strings.ReplaceAll(escape.Terminal(text), "'", `'\''`) + "'"
}

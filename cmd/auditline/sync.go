package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer"
	"github.com/auditline/auditline/internal/syncer/peer"
	"github.com/auditline/auditline/internal/syncer/site"
)

func init() { verbs = append(verbs, syncCommand) }

type syncFlags struct {
	syncer.Plan
	dir         *datadir.Dir
	peer        *peer.Config
	acknowledge bool
}

func syncCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sync --peer URL [--push] [--pull]",
		Short: "Exchange missing events with another site or an Apache ACE peer",
		Long: `Exchange missing events with another site or an Apache ACE peer, once.

Between auditline sites whole chains are copied and compared. The exit status
is 1 if a history or an event differs, and 2 for other trouble. With
AUDITLINE_NATS_URL, older events are read from AUDITLINE_ARCHIVE_DIR.`,
		Example: "  auditline sync --peer https://edge.example.com:8443 --token-file edge.token --pull",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				// An argument is not quoted, since it is likely a URL with a password.
				return errors.New("sync takes no arguments: give the address with --peer")
			}
			return nil
		},
	}
	f := &syncFlags{dir: dirFlag(cmd), peer: peerFlags(cmd)}
	cmd.Flags().BoolVar(&f.Push, "push", false, "send what the peer lacks")
	cmd.Flags().BoolVar(&f.Pull, "pull", false, "fetch what this site lacks")
	cmd.Flags().StringArrayVar((*[]string)(&f.Hosts), "host", nil, "only hosts that match `pattern`, in which * is any text; may be repeated")
	cmd.Flags().BoolVar(&f.acknowledge, "acknowledge", false, "clear the alarm on diverged logs, and forget of which logs this peer is the origin")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return f.run(cmd.Context(), cmd.OutOrStdout()) }
	return cmd
}

func (f *syncFlags) run(ctx context.Context, out io.Writer) error {
	if f.peer.URL == "" || !f.Push && !f.Pull && !f.acknowledge {
		return errors.New("give --peer URL, and --push, --pull or both")
	}
	p, err := peer.Dial(*f.peer)
	if err != nil {
		return err
	}
	defer p.Close()
	archives := []string{f.dir.Archive()}
	if os.Getenv("AUDITLINE_NATS_URL") != "" && *f.dir == datadir.Default {
		archives = strings.FieldsFunc(os.Getenv("AUDITLINE_ARCHIVE_DIR"), func(r rune) bool { return r == ',' })
	} else if _, err := os.Stat(f.dir.NATS()); err != nil && !f.Pull {
		// A mistyped folder would become an empty site, with nothing to push and no complaint.
		return fmt.Errorf("%s is not a folder of `auditline up`: pass another --dir", *f.dir)
	}
	return withPipeline(ctx, *f.dir, func(b *bus.Bus) error {
		return f.sync(ctx, site.New(b, archives, stage.Detached(terminalLog(slog.LevelWarn))), p, out)
	})
}

func (f *syncFlags) sync(ctx context.Context, local *site.Site, p *peer.Peer, out io.Writer) error {
	if f.acknowledge {
		if err := local.Acknowledge(ctx, p.String()); err != nil {
			return err
		}
		fmt.Fprintln(out, "acknowledged; the notices stay in the chain")
		if !f.Push && !f.Pull {
			return nil
		}
	}
	report, err := syncer.Sync(ctx, local, p, f.Plan)
	if err == nil || report.Logs > 0 {
		form := "as ACE lines"
		if report.Lossless {
			form = "lossless"
		}
		fmt.Fprintf(out, "%v (%s): logs %d, events pushed %d, pulled %d\n", p, form, report.Logs, report.Pushed, report.Pulled)
	}
	switch {
	case errors.Is(err, site.ErrDiverged) || errors.Is(err, site.ErrConflict):
		return finding{err}
	case peer.Answered(err, http.StatusUnauthorized):
		return fmt.Errorf("%v: %w\ngive its credential with --token-file, AUDITLINE_PEER_TOKEN, --cert-file or user:password@ in the URL", p, err)
	case err != nil:
		return fmt.Errorf("%v: %w", p, err)
	}
	return nil
}

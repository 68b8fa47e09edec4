package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/internal/render"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/status"
	"github.com/auditline/auditline/internal/syncer/access"
)

func init() { verbs = append(verbs, statusCommand) }

const clearScreen = "\x1b[H\x1b[2J"

type statusFlags struct {
	dir              *datadir.Dir
	json, watch, all bool
	interval, maxLag time.Duration
	ignore           access.Patterns
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Say whether everything is arriving",
		Long: `Show each stage's replicas, each sink's lag, the last checkpoint, and when each host
was last heard from, with problems first. It reads the broker of AUDITLINE_NATS_URL,
or that of the auditline up on --dir.

The exit status is 0 if everything is arriving, 1 if something is not, and 2 if that
could not be checked.`,
		Example: `  auditline status --watch
  auditline status --ignore-host 'laptop-*' >/dev/null
  auditline status --json | jq -r '.hosts[] | select(.ok | not) | .host'`,
		Args: cobra.NoArgs,
	}
	f, flags := &statusFlags{dir: dirFlag(cmd)}, cmd.Flags()
	flags.BoolVar(&f.json, "json", false, "print one object on one line, with every host")
	flags.BoolVar(&f.watch, "watch", false, "check again and again, until interrupted")
	flags.BoolVar(&f.all, "all", false, fmt.Sprintf("list every host, not only the first %d", status.DefaultHostRows))
	flags.DurationVar(&f.interval, "interval", 2*time.Second, "pause between the checks of --watch")
	flags.DurationVar(&f.maxLag, "max-lag", status.DefaultMaxLag, "how long events may wait at one step")
	flags.StringArrayVar((*[]string)(&f.ignore), "ignore-host", nil, "never count hosts that match `pattern`, in which * is any text, as problems; may be repeated")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if f.interval <= 0 || f.maxLag <= 0 {
			return errors.New("--interval and --max-lag must be above zero")
		}
		if f.watch {
			return f.keepWatching(cmd.Context(), cmd.OutOrStdout())
		}
		return f.once(cmd.Context(), cmd.OutOrStdout())
	}
	return cmd
}

// check connects anew each time, so that --watch finds an `up` that has restarted.
func (f *statusFlags) check(ctx context.Context) (*status.Status, []byte, error) {
	b, err := connect(ctx, *f.dir)
	if err != nil {
		return nil, nil, err
	}
	defer b.Close()
	found, err := status.Check(ctx, b, status.Options{MaxLag: f.maxLag, Ignore: f.ignore.Match})
	switch {
	case err != nil:
		return nil, nil, err
	case f.json:
		line, err := jsonLine(found)
		return found, line, err
	case f.all:
		return found, found.Text(math.MaxInt), nil
	}
	return found, found.Text(status.DefaultHostRows), nil
}

func jsonLine[T any](value T) ([]byte, error) {
	line, err := json.Marshal(value)
	return render.EscapeJSON(append(line, '\n'), 0), err
}

func (f *statusFlags) once(ctx context.Context, out io.Writer) error {
	found, page, err := f.check(ctx)
	if err == nil {
		_, err = out.Write(page)
	}
	if err != nil || found.OK {
		return err
	}
	// A cron job that discards standard output still mails this.
	text := found.Problems[0].Text
	if more := len(found.Problems) - 1; more > 0 {
		text += fmt.Sprintf(" (further problems: %d)", more)
	}
	return finding{errors.New(escape.Terminal(text))}
}

func (f *statusFlags) keepWatching(ctx context.Context, out io.Writer) error {
	file, isFile := out.(*os.File)
	redraw := isFile && term.IsTerminal(int(file.Fd()))
	for running := true; running; running = retry.Sleep(ctx, f.interval) {
		_, page, err := f.check(ctx)
		if ctx.Err() != nil {
			break
		}
		if err != nil {
			if page, err = f.failure(err); err != nil {
				return err
			}
		}
		if !f.json {
			page = fmt.Appendf(nil, "%s\n%s\n", time.Now().UTC().Format(time.RFC3339), page)
		}
		if !f.json && redraw {
			page = append([]byte(clearScreen), page...)
		}
		if _, err := out.Write(page); err != nil {
			return err
		}
	}
	return nil
}

func (f *statusFlags) failure(cause error) ([]byte, error) {
	if !f.json {
		return fmt.Appendf(nil, "Could not check: %s\n", escape.Terminal(cause.Error())), nil
	}
	return jsonLine(struct {
		OK    bool      `json:"ok"`
		Time  time.Time `json:"time"`
		Error string    `json:"error"`
	}{false, time.Now().UTC(), cause.Error()})
}

// Package stage is the shell around each of the pipeline's programs: settings,
// logging, signals, metrics and health checks.
package stage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/auditline/auditline/internal/version"
)

// Common holds the settings that every stage has.
type Common struct {
	MetricsAddr string     `envconfig:"AUDITLINE_METRICS_ADDR" desc:"Address for /metrics, /healthz and /readyz, such as 127.0.0.1:9464. Empty serves none."`
	LogLevel    slog.Level `envconfig:"AUDITLINE_LOG_LEVEL" default:"info" desc:"debug, info, warn or error."`
	LogFormat   string     `envconfig:"AUDITLINE_LOG_FORMAT" default:"json" desc:"json or text."`
}

// Validate checks the log format.
func (c Common) Validate() error {
	if c.LogFormat != "json" && c.LogFormat != "text" {
		return fmt.Errorf("AUDITLINE_LOG_FORMAT: %q is neither json nor text", c.LogFormat)
	}
	return nil
}

// Logger returns a logger that writes to standard error.
func (c Common) Logger() *slog.Logger {
	options := &slog.HandlerOptions{Level: c.LogLevel}
	if c.LogFormat == "text" {
		return slog.New(slog.NewTextHandler(os.Stderr, options))
	}
	return slog.New(slog.NewJSONHandler(os.Stderr, options))
}

// AllVariables lists the variables of a stage whose own settings are S.
func AllVariables[S any]() []Variable { return slices.Concat(Variables[S](), Variables[Common]()) }

// Main runs a stage as a program. run returns nil once it has drained after its
// context ends, which SIGINT and SIGTERM bring about.
func Main[S any](name, summary string, run func(context.Context, S, Env) error) {
	var err error
	switch args := os.Args[1:]; {
	case len(args) == 0:
		err = serve(name, run)
	case args[0] == "--help" || args[0] == "-h":
		usage(os.Stdout, name, summary, AllVariables[S]())
	case args[0] == "--version":
		fmt.Println(name, "version", version.String())
	case args[0] == "--health":
		err = probe()
	default:
		err = fmt.Errorf("unknown argument %q: settings come from variables, which --help lists", args[0])
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", name, err)
		os.Exit(1)
	}
}

func serve[S any](name string, run func(context.Context, S, Env) error) error {
	common, commonErr := Load[Common]()
	settings, err := Load[S]()
	if err := errors.Join(commonErr, err); err != nil {
		return err
	}
	log := common.Logger().With("stage", name)
	WarnUnknown(log, AllVariables[S]())
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// After the first signal, a second one ends the program at once.
	context.AfterFunc(ctx, stop)

	monitor := NewMonitor()
	env := monitor.Env(name, log)
	closeMonitor, err := monitor.Listen(common.MetricsAddr)
	if err != nil {
		return err
	}
	defer closeMonitor()
	log.Info("starting", "version", version.String())
	if err := run(ctx, settings, env); err != nil {
		return err
	}
	log.Info("stopped")
	return nil
}

func usage(w io.Writer, name, summary string, variables []Variable) {
	fmt.Fprintf(w, "%s\n\nUsage: %s [--help | --version | --health]\n\n", summary, name)
	fmt.Fprint(w, "--health asks a running stage's /healthz, for containers without a shell.\n\nVariables:\n")
	for _, v := range variables {
		value := "no default"
		if v.Default != "" {
			value = "default " + v.Default
		}
		fmt.Fprintf(w, "  %s (%s)\n      %s\n", v.Name, value, v.Description)
	}
}

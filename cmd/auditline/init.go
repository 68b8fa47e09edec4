package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/stage"
)

func init() { verbs = append(verbs, initCommand) }

func initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Make or resize a fleet's streams",
		Long: `Make the streams on the broker that AUDITLINE_NATS_URL names, or give existing
ones new sizes and replicas. It reads AUDITLINE_PARTITIONS, AUDITLINE_STREAM_REPLICAS,
AUDITLINE_RAW_SIZE, AUDITLINE_CHAINED_SIZE and AUDITLINE_DEAD_SIZE.

New streams start a new deployment. If the broker has lost its store, run
"auditline restore --broker" instead.`,
		Args: cobra.NoArgs,
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx := cmd.Context()
		b, layout, err := dialAdmin()
		if err != nil {
			return err
		}
		defer b.Close()
		found, err := b.Load(ctx)
		if errors.Is(err, bus.ErrNoDeployment) {
			err = b.Create(ctx, layout, bus.NewDeploymentID(), bus.Original)
		} else if err == nil {
			err = b.Update(ctx, layout, found.State)
		}
		if err == nil {
			found, err = b.Load(ctx)
		}
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "deployment %s: %d partitions, %d copies of each stream\n", found.ID, found.Partitions, layout.Replicas)
		return nil
	}
	return cmd
}

// dialAdmin reaches a fleet's broker, whether or not it has streams.
func dialAdmin() (*bus.Bus, bus.Layout, error) {
	settings, errSettings := stage.Load[bus.Settings]()
	layout, err := stage.Load[bus.Layout]()
	if err = errors.Join(errSettings, err); err != nil {
		return nil, layout, err
	}
	if settings.NATSURL == "" {
		return nil, layout, errors.New("set AUDITLINE_NATS_URL to the fleet's broker; `auditline up` looks after its own")
	}
	b, err := bus.DialBare(settings, bus.RoleOperator)
	return b, layout, err
}

package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/prune"
)

func init() { verbs = append(verbs, pruneCommand) }

func pruneCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "prune --before DATE [flags] [ARCHIVE...]",
		Short: "Remove old segments, and sign a statement of what went",
		Long: `Remove each log's oldest segments, as far as all their records are older than DATE.
They are verified first, and the rest still verifies and proves. Give every volume.
A chainer may be running. In the folder of auditline up, its keys are used.`,
		Example: `  auditline prune --before 2025-01-01 --dry-run data
  auditline prune --before 2025-01-01 --signing-key signing.key /mnt/archive-0 /mnt/archive-1`,
	}
	dir, flags := dirFlag(cmd), cmd.Flags()
	var options prune.Options
	flags.BoolVar(&options.DryRun, "dry-run", false, "say what would go, and change nothing")
	before := flags.String("before", "", "a `date` such as 2025-01-31 (midnight UTC), or a time such as 2025-01-31T12:00:00+01:00")
	signingKey := flags.String("signing-key", os.Getenv("AUDITLINE_SIGNING_KEY_FILE"), "`file` with the private key, also set by AUDITLINE_SIGNING_KEY_FILE")
	keyFiles := flags.StringArray("key", nil, "`file` with public keys that signed earlier; may be repeated")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if options.Before, err = parseCutoff(*before); err != nil {
			return err
		}
		options.Paths = archivePaths(args, *dir)
		if up, found := upFolder(options.Paths); found && *signingKey == "" {
			*signingKey, *keyFiles = up.SigningKey(), append(*keyFiles, up.VerifyKey())
		}
		if *signingKey != "" {
			if options.Signer, err = checkpoint.LoadSigner(*signingKey); err != nil {
				return err
			}
		}
		if options.Trusted, err = checkpoint.LoadKeys(*keyFiles...); err != nil {
			return err
		}
		cuts, err := prune.Run(cmd.Context(), options)
		if errors.Is(err, prune.ErrNotIntact) {
			return finding{err}
		}
		if err == nil || len(cuts) > 0 {
			err = errors.Join(err, prune.Report(cmd.OutOrStdout(), cuts, options))
		}
		return err
	}
	return cmd
}

func parseCutoff(text string) (time.Time, error) {
	for _, layout := range []string{time.DateOnly, time.RFC3339, time.DateTime, "2006-01-02T15:04:05", "2006-01-02 15:04:05Z07:00"} {
		if cutoff, err := time.Parse(layout, text); err == nil {
			return cutoff, nil
		}
	}
	return time.Time{}, fmt.Errorf("--before %q: give a date such as 2025-01-31, or a time such as 2025-01-31T12:00:00+01:00", text)
}

package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/datadir"
)

func init() { verbs = append(verbs, keygenCommand) }

func keygenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "keygen [flags] [FOLDER]",
		Short: "Make a key pair for signing checkpoints",
		Long: `Write an Ed25519 key pair to FOLDER, or to the current folder, and print the public key.

signing.key is the private key, for the chainers and for auditline prune. Keep it
out of the archive. verify.key is the public key, for auditors.`,
		Example: `  auditline keygen --name audit.example.com keys
  auditline keygen --rotate keys`,
		Args: cobra.MaximumNArgs(1),
	}
	name := cmd.Flags().String("name", "auditline", "`name` of the key, which every signature shows")
	rotate := cmd.Flags().Bool("rotate", false, "replace signing.key, and keep the earlier public keys in verify.key")
	folder := cmd.Flags().String("dir", ".", "the same as `FOLDER`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		dir := datadir.Dir(*folder)
		if len(args) == 1 {
			dir = datadir.Dir(args[0])
		}
		public, err := checkpoint.WriteKeys(*name, dir.SigningKey(), dir.VerifyKey(), *rotate)
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "Wrote the private key to %s and the public key to %s.\n", dir.SigningKey(), dir.VerifyKey())
		_, err = fmt.Fprintln(cmd.OutOrStdout(), public)
		return err
	}
	return cmd
}

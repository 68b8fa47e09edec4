package main

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/internal/natsaccess"
)

func init() { verbs = append(verbs, accessCommand) }

func accessCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "access FOLDER [--host NAME]...",
		Short: "Issue NATS credentials for the stages and for hosts",
		Long: `Make a credential, with the least rights it needs, for each stage (chainer,
exporter, syncer), for commands (admin, reader) and for each named host, unless
it has one. Each is a seed file for AUDITLINE_NATS_NKEY_FILE, to be moved to
where it is used.

Include FOLDER/` + natsaccess.ConfigName + ` in each NATS server's configuration, and reload
the servers (SIGHUP) after a change.`,
		Example: `  auditline access secrets --host web-1 --host web-2
  auditline access secrets --revoke-host web-2
  auditline access secrets --renew exporter`,
		Args: cobra.ExactArgs(1),
	}
	hosts := cmd.Flags().StringArray("host", nil, "issue a credential that can write only the logs of host `NAME`")
	anyHost := cmd.Flags().Bool("any-host", false, "issue one credential for all collectors, each of which can then pose as any other")
	revoked := cmd.Flags().StringArray("revoke-host", nil, "remove the credential of host `NAME`")
	renewed := cmd.Flags().StringArray("renew", nil, "remove the credential of `ROLE`; a stage's is then issued anew")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var issue, revoke []natsaccess.User
		for _, role := range slices.Sorted(maps.Keys(natsaccess.StageRoles)) {
			issue = append(issue, natsaccess.User{Role: role})
		}
		if *anyHost {
			issue = append(issue, natsaccess.User{Role: natsaccess.AnyHost})
		}
		for _, role := range *renewed {
			revoke = append(revoke, natsaccess.User{Role: natsaccess.Role(role)})
		}
		return changeAccess(cmd, args[0], append(revoke, hostUsers(*revoked)...), append(issue, hostUsers(*hosts)...))
	}
	return cmd
}

func hostUsers(hosts []string) (users []natsaccess.User) {
	for _, host := range hosts {
		users = append(users, natsaccess.User{Role: natsaccess.Host, Host: host})
	}
	return users
}

func changeAccess(cmd *cobra.Command, dir string, revoke, issue []natsaccess.User) error {
	folder, err := natsaccess.Open(dir)
	if err != nil {
		return err
	}
	defer folder.Close()
	var problems []error
	for _, user := range revoke {
		problems = append(problems, folder.Revoke(user))
	}
	for _, user := range issue {
		made, err := folder.Issue(user)
		if problems = append(problems, err); made {
			fmt.Fprintln(cmd.OutOrStdout(), escape.Terminal(folder.SeedPath(user)))
		}
	}
	return errors.Join(append(problems, folder.Save())...)
}

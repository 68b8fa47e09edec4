package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer/peer"
)

// peerFlags adds --peer and the flags for its credential to cmd.
func peerFlags(cmd *cobra.Command) *peer.Config {
	config := &peer.Config{Token: stage.Secret(os.Getenv("AUDITLINE_PEER_TOKEN"))}
	flags := cmd.Flags()
	flags.StringVar(&config.URL, "peer", "", "`URL` of the peer; user:password@ in it is sent as HTTP Basic")
	flags.StringVar(&config.TokenFile, "token-file", os.Getenv("AUDITLINE_PEER_TOKEN_FILE"),
		"`file` with the peer's bearer token; or set AUDITLINE_PEER_TOKEN")
	flags.StringVar(&config.CAFile, "ca-file", "", "PEM `file` with the CAs that vouch for the peer")
	flags.StringVar(&config.CertFile, "cert-file", "", "PEM `file` with a client certificate")
	flags.StringVar(&config.KeyFile, "key-file", "", "PEM `file` with the client certificate's key")
	return config
}

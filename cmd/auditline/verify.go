package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/internal/syncer/peer"
	"github.com/auditline/auditline/internal/verify"
	"github.com/auditline/auditline/internal/warehouse/access"
)

func init() { verbs = append(verbs, verifyCommand) }

// Checking an archive keeps a few megabytes and discards gigabytes, so by default
// the garbage collector would run all the time.
const verifyGCPercent = 500

type verifyFlags struct {
	verify.Options
	dir                     *datadir.Dir
	peer                    *peer.Config
	keys, since, peerKeys   []string
	save                    string
	sharedPeer, table, json bool
}

func verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify [flags] [PATH...]",
		Short: "Check that an archive, a file or a proof is intact",
		Long: `Check archives or parts of them, single AUDTRAIL files, proof files, or the folder
of auditline up. Several volumes are read as one. Each finding names the log,
record, file and offset. A chainer may be running.

Exit status: 0 intact, 1 not intact, 2 could not check.`,
		Example: `  auditline verify --key data/verify.key data
  auditline verify --key verify.key --since audit.checkpoints --save audit.checkpoints /mnt/archive-*
  auditline verify --key data/verify.key --clickhouse --records data/records data
  auditline verify --key verify.key event.proof`,
	}
	f, flags := &verifyFlags{dir: dirFlag(cmd), peer: peerFlags(cmd)}, cmd.Flags()
	flags.StringArrayVar(&f.keys, "key", nil, "`file` with public keys; may be repeated")
	flags.BoolVar(&f.json, "json", false, "print one JSON object")
	flags.BoolVar(&f.Partial, "partial", false, "some volumes are left out on purpose: what they would hold is a note, not a finding")
	flags.StringArrayVar(&f.since, "since", nil, "`file` with checkpoints saved earlier, which the archive must extend; may be repeated")
	flags.StringVar(&f.save, "save", "", "write each log's latest checkpoint to this `file`, if all is intact")
	flags.StringArrayVar(&f.peerKeys, "peer-key", nil, "`file` with the peer's public keys: compare with its signed checkpoints, not its live heads")
	flags.BoolVar(&f.sharedPeer, "peer-shared", false, "the peer mirrors other sites too, so a log that only it has is no finding")
	flags.BoolVar(&f.table, "clickhouse", false, "compare audit.events with the archive, at AUDITLINE_CLICKHOUSE_DSN or in the folder of auditline up")
	flags.StringArrayVar(&f.RecordFiles, "records", nil, "compare the RECORDSTREAM files at this `path` with the archive; may be repeated")
	flags.DurationVar(&f.MaxLag, "max-lag", verify.DefaultMaxLag, "how long the exporter may be behind the archive")
	cmd.RunE = f.run
	return cmd
}

func (f *verifyFlags) run(cmd *cobra.Command, args []string) (err error) {
	f.Paths = archivePaths(args, *f.dir)
	if slices.ContainsFunc(args, func(arg string) bool { return strings.Contains(arg, "://") }) {
		// The argument is not repeated, since it may hold a password.
		return errors.New("an argument is a URL: set AUDITLINE_CLICKHOUSE_DSN for --clickhouse, or give a witness with --peer")
	}
	if f.Keys, err = checkpoint.LoadKeys(f.keys...); err != nil {
		return err
	}
	if err := f.loadAnchors(cmd); err != nil {
		return err
	}
	if f.table {
		dir, chosen := *f.dir, cmd.Flags().Changed("dir")
		if up, found := upFolder(f.Paths); found && !chosen {
			dir = up
		}
		db, openErr := access.Open(cmd.Context(), dir, chosen, slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)))
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, db.Close()) }()
		f.Table = db.DB
	}
	if os.Getenv("GOGC") == "" && !f.table && len(f.RecordFiles) == 0 {
		defer debug.SetGCPercent(debug.SetGCPercent(verifyGCPercent))
	}
	result, err := verify.Run(cmd.Context(), f.Options)
	if err != nil {
		return err
	}
	write := result.WriteText
	if f.json {
		write = result.WriteJSON
	}
	if err := write(cmd.OutOrStdout()); err != nil {
		return err
	}
	if err := result.Err(); err != nil {
		return finding{err}
	}
	if f.save == "" {
		return nil
	}
	list := result.Checkpoints()
	if len(list) == 0 {
		return fmt.Errorf("there is no checkpoint to save yet, so %s is left as it was", f.save)
	}
	return writeResult(cmd, f.save, list)
}

func (f *verifyFlags) loadAnchors(cmd *cobra.Command) error {
	for _, path := range f.since {
		anchors, err := verify.LoadSaved(path, f.Keys)
		if err != nil {
			return fmt.Errorf("--since: %w", err)
		}
		f.Anchors = append(f.Anchors, anchors...)
	}
	if f.peer.URL == "" {
		if len(f.peerKeys) > 0 || f.sharedPeer {
			return errors.New("--peer-key and --peer-shared need --peer")
		}
		return nil
	}
	keys, err := checkpoint.LoadKeys(f.peerKeys...)
	if err != nil {
		return err
	}
	witness, err := peer.Dial(*f.peer)
	if err != nil {
		return err
	}
	defer witness.Close()
	anchors, err := verify.Witness{Peer: witness, Keys: keys, Shared: f.sharedPeer}.Anchors(cmd.Context())
	f.Anchors = append(f.Anchors, anchors...)
	return err
}

// archivePaths returns the arguments, or else the folder of `up`.
func archivePaths(args []string, dir datadir.Dir) []string {
	if len(args) == 0 {
		return []string{string(dir)}
	}
	return args
}

// upFolder finds the folder of `up` among paths that name it or its archive.
func upFolder(paths []string) (datadir.Dir, bool) {
	for _, path := range paths {
		parent := datadir.Dir(filepath.Dir(filepath.Clean(path)))
		dir := datadir.Dir(path)
		if parent.Archive() == filepath.Clean(path) {
			dir = parent
		}
		if _, err := os.Stat(dir.VerifyKey()); err == nil {
			return dir, true
		}
	}
	return "", false
}

// writeResult replaces a file in one step, or writes to standard output.
func writeResult(cmd *cobra.Command, path string, data []byte) error {
	if path == "" || path == "-" {
		_, err := cmd.OutOrStdout().Write(data)
		return err
	}
	// A device, pipe or link must be written to, not replaced.
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return os.WriteFile(path, data, 0o640)
	}
	return durable.WriteFile(path, data, 0o640)
}

// Package verify checks archives, single AUDTRAIL files and proofs, and compares
// the ClickHouse table and RECORDSTREAM files with an archive. It needs no server
// of ours, and trusts nothing but the public keys that it is given.
package verify

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/warehouse"
)

// Options say what to check.
type Options struct {
	// Paths are archives or parts of them, AUDTRAIL, RECORDSTREAM and proof files,
	// and folders of `up`.
	Paths []string
	// Without Keys, only what needs no signature is checked.
	Keys checkpoint.Keys
	// Partial means that volumes were left out on purpose. What they would hold is then a note.
	Partial bool
	// Anchors are earlier states that the archive must extend.
	Anchors []Anchor
	// Below, if not nil, limits the check to the segments that start below the
	// given id, in the logs with these archive.LogPath names.
	Below map[string]uint64

	// Table and RecordFiles, which are files or folders, are compared with the archive.
	Table       *warehouse.DB
	RecordFiles []string
	// MaxLag is how long a record may be in the archive and not yet in a copy.
	MaxLag time.Duration
}

// run is one call of Run.
type run struct {
	Options
	*Result
	// slots bounds the goroutines that hash.
	slots chan struct{}
}

// Run checks everything in options. An error means that it could not check; what
// is wrong with the data is in the result.
func Run(ctx context.Context, options Options) (*Result, error) {
	r := &run{
		Options: options, Result: &Result{KeyChecked: len(options.Keys) > 0, earlier: options.Anchors},
		slots: make(chan struct{}, runtime.GOMAXPROCS(0)),
	}
	r.RecordFiles = slices.Clone(options.RecordFiles)
	var folders []string
	for _, path := range options.Paths {
		info, err := os.Stat(path)
		switch {
		case err != nil:
		case !info.IsDir():
			err = r.checkFile(ctx, path)
		case isRecordsFolder(path):
			r.RecordFiles = append(r.RecordFiles, path)
		default:
			folders = append(folders, path)
		}
		if err != nil {
			return nil, err
		}
	}
	if len(folders) == 0 && (len(r.Anchors) > 0 || r.Table != nil || len(r.RecordFiles) > 0) {
		return nil, errors.New("there is no archive to compare with: give its folder too")
	}
	if len(folders) > 0 {
		if err := r.checkFolders(ctx, folders); err != nil {
			return nil, err
		}
	}
	if !r.KeyChecked {
		r.note("no --key was given, so no signature was checked: whoever can write these files could have " +
			"changed records and recomputed the chain, cut off its end or deleted logs, and it would not show")
	}
	return r.Result, nil
}

func (r *run) checkFolders(ctx context.Context, folders []string) error {
	for _, folder := range folders {
		volumes, err := archive.Locate(folder)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(volumes, archive.Volume.HoldsAnything) {
			return fmt.Errorf("no archive in %s: give an archive's folder, the folder of `auditline up`, or single files by name", folder)
		}
	}
	if err := r.checkArchives(ctx, folders); err != nil {
		return err
	}
	if r.Table == nil && len(r.RecordFiles) == 0 {
		return nil
	}
	if !r.Intact() {
		r.note("the copies were not compared, because the archive is not intact")
		return nil
	}
	return r.checkCopies(ctx, folders)
}

// trusts returns nil if one of the keys signed a statement, or none was given.
func (r *run) trusts(signed []byte) error {
	if !r.KeyChecked {
		return nil
	}
	return r.Keys.Check(signed)
}

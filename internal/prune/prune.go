// Package prune removes old segments from an archive, and leaves a signed
// statement that lets the rest still be verified and proved.
package prune

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/internal/verify"
)

// ErrNotIntact means that what would be removed fails verification. Removing it would destroy the evidence.
var ErrNotIntact = errors.New("nothing was removed")

// Options say what to remove.
type Options struct {
	// Paths must give every volume.
	Paths []string
	// A segment goes only if all its records are older than Before.
	Before time.Time
	// Signer is nil for an unsigned archive, or a dry run.
	Signer *checkpoint.Signer
	// Trusted are the keys that signed earlier.
	Trusted checkpoint.Keys
	DryRun  bool
}

// Run removes each log's oldest segments, and returns what went. It is safe
// beside a running chainer, and may be interrupted and repeated.
func Run(ctx context.Context, options Options) ([]Cut, error) {
	reader, err := archive.Open(options.Paths...)
	if err != nil {
		return nil, err
	}
	cuts, signed, err := plan(ctx, reader, options.Before)
	if err != nil || len(cuts) == 0 {
		return nil, err
	}
	if signed && options.Signer == nil && !options.DryRun {
		return nil, errors.New("the archive is signed, so the statement must be too: give the private key with --signing-key")
	}
	check := verify.Options{Paths: options.Paths, Keys: slices.Concat(options.Signer.Keys(), options.Trusted), Below: map[string]uint64{}}
	for _, cut := range cuts {
		check.Below[archive.LogPath(cut.Log)] = cut.Head.Next
	}
	result, err := verify.Run(ctx, check)
	if err != nil {
		return nil, err
	}
	if err := result.Err(); err != nil {
		return nil, fmt.Errorf("%w: the archive is %w\nsee `auditline verify`; if keys were rotated, give the earlier ones with --key", ErrNotIntact, err)
	}
	if options.DryRun {
		return cuts, nil
	}
	for i := range cuts {
		if err = ctx.Err(); err == nil {
			err = cuts[i].apply(options.Signer)
		}
		if err != nil {
			return cuts[:i], fmt.Errorf("prune log %v: %w", cuts[i].Log, err)
		}
	}
	return cuts, nil
}

func (c *Cut) apply(signer *checkpoint.Signer) error {
	var dirs []string
	for _, segment := range c.Files {
		dirs = append(dirs, filepath.Dir(segment.Base))
	}
	dirs = slices.Compact(dirs)
	for _, dir := range dirs {
		// The statement of an interrupted run stays as it is.
		if _, err := os.Stat(c.Path(dir)); errors.Is(err, fs.ErrNotExist) {
			if err := c.Write(dir, signer); err != nil {
				return err
			}
		}
	}
	// A crash from here on leaves files that the statement has written off, and the next run removes them.
	for _, file := range []func(archive.Segment) string{archive.Segment.Trail, archive.Segment.Bodies, archive.Segment.Checkpoint} {
		for _, segment := range c.Files {
			if err := os.Remove(file(segment)); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		// A segment without its AUDTRAIL file is known as pruned, so that goes first even across a power cut.
		for _, dir := range dirs {
			if err := durable.Sync(dir); err != nil {
				return err
			}
		}
	}
	return nil
}

// Package restore rebuilds the broker's heads and the sinks from archives.
// Each step adds only what is missing, so it can be interrupted and repeated.
package restore

import (
	"context"
	"errors"
	"fmt"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/progress"
	"github.com/auditline/auditline/internal/verify"
	"github.com/auditline/auditline/pkg/events"
)

// ErrNotIntact is wrapped by the error about an archive that fails its check.
var ErrNotIntact = errors.New("the archive is not intact, so nothing was restored")

// Source is a set of archives, as far as they were verified.
type Source struct {
	reader *archive.Reader
	logs   []verify.LogResult
}

// Open verifies the archives at paths, with signatures if there are keys.
func Open(ctx context.Context, paths []string, keys checkpoint.Keys) (*Source, error) {
	reader, err := archive.Open(paths...)
	if err != nil {
		return nil, err
	}
	if reader.Deployment() == "" {
		return nil, errors.New("no archive of auditline is there: name the chainers' archive folders")
	}
	result, err := verify.Run(ctx, verify.Options{Paths: paths, Keys: keys})
	if err != nil {
		return nil, fmt.Errorf("verify: %w", err)
	}
	if err := result.Err(); err != nil {
		return nil, fmt.Errorf("%w; `auditline verify` lists all findings: %w", ErrNotIntact, err)
	}
	return &Source{reader: reader, logs: result.Logs}, nil
}

// spans visits every verified record that is not pruned, log by log.
func (s *Source) spans(ctx context.Context, label string, visit func(chain.Span) error) error {
	var total uint64
	for _, log := range s.logs {
		total += log.Size - log.Pruned
	}
	bar := progress.NewCount(label, int64(total))
	defer bar.Clear()
	for _, log := range s.logs {
		err := s.logSpans(log.Log(), log.Size, func(span chain.Span) error {
			bar.Add(int64(len(span.Records)))
			return errors.Join(ctx.Err(), visit(span))
		})
		if err != nil {
			return fmt.Errorf("log %v: %w", log.Log(), err)
		}
	}
	return nil
}

func (s *Source) logSpans(log events.Log, size uint64, visit func(chain.Span) error) error {
	for block, err := range s.reader.Runs(log, 0) {
		if err != nil {
			return err
		}
		// A live archive has grown since it was verified.
		if block.Run.Before.Next >= size {
			break
		}
		block.Span.Records = block.Span.Records[:min(size, block.Run.After.Next)-block.Run.Before.Next]
		if err := visit(block.Span); err != nil || block.Run.After.Next >= size {
			return err
		}
	}
	return nil
}

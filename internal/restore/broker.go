package restore

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/progress"
	"github.com/auditline/auditline/internal/verify"
)

const parallelHeads = 8

// Broker gives the broker every head that it lacks, and returns how many those
// were. It makes the streams if they are gone. With replace, it first deletes
// streams that belong to another deployment.
func (s *Source) Broker(ctx context.Context, b *bus.Bus, layout bus.Layout, replace bool) (int, error) {
	if err := s.prepare(ctx, b, layout, replace); err != nil {
		return 0, err
	}
	bar := progress.NewCount("heads", int64(len(s.logs)))
	defer bar.Clear()
	var restored atomic.Int64
	workers, working := errgroup.WithContext(ctx)
	workers.SetLimit(parallelHeads)
	for _, log := range s.logs {
		workers.Go(func() error {
			defer bar.Add(1)
			lacked, err := s.restoreHead(working, b, log)
			if err != nil {
				return fmt.Errorf("log %v: %w", log.Log(), err)
			}
			if lacked {
				restored.Add(1)
			}
			return nil
		})
	}
	err := workers.Wait()
	// A crash before this leaves the streams marked as restoring, and nothing is chained.
	if err == nil && b.Deployment().State == bus.Restoring {
		err = b.Update(ctx, layout, bus.Restored)
	}
	return int(restored.Load()), err
}

func (s *Source) prepare(ctx context.Context, b *bus.Bus, layout bus.Layout, replace bool) error {
	ours := s.reader.Deployment()
	for {
		found, err := b.Load(ctx)
		switch {
		case errors.Is(err, bus.ErrNoDeployment):
			err = b.Create(ctx, layout, ours, bus.Restoring)
		case err != nil && !errors.Is(err, bus.ErrRestoring):
		case found.ID == ours:
			return nil
		case replace:
			err = b.Destroy(ctx)
		default:
			err = fmt.Errorf("the broker serves deployment %s, and the archive is of %s: --replace deletes the broker's streams first", found.ID, ours)
		}
		if err != nil {
			return err
		}
	}
}

func (s *Source) restoreHead(ctx context.Context, b *bus.Bus, log verify.LogResult) (lacked bool, err error) {
	for {
		tip, err := b.Head(ctx, log.Log())
		if err != nil || tip.Next >= log.Size {
			return false, err
		}
		if tip.Next > 0 {
			link, known, err := s.reader.LinkAt(tip.Log, tip.Next)
			if err == nil && known && link != tip.Link {
				err = fmt.Errorf("the broker's first %d records are not the archive's: %w", tip.Next, archive.ErrFork)
			}
			if err != nil {
				return false, err
			}
		}
		head, err := s.reader.HeadAt(tip.Log, log.Size)
		if err != nil {
			return false, err
		}
		run := chain.Restate(tip.Log, head)
		if _, err := b.Append(ctx, &run, tip.Position.Seq); !errors.Is(err, bus.ErrConflict) {
			return true, err
		}
	}
}

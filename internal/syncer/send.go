package syncer

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/syncer/site"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/logsync"
)

const (
	// storeGrace is how long whole lines are still stored after their connection broke.
	storeGrace = 10 * time.Second
	// idsPerStep is how many lowest ids are recorded together.
	idsPerStep = 128
)

func (s *server) send(ctx context.Context, c *call) error {
	body, err := s.body(c)
	if err != nil {
		return err
	}
	intake := s.site.Intake(c.rights.Name)
	admit := func(e *events.Event) error { return c.need(toWrite, e.Host) }
	if err := takeAll(ctx, intake, logsync.Lines(body, logsync.ParseEvent), admit); err != nil {
		return err
	}
	if err := intake.Problems.Err(); err != nil {
		return fmt.Errorf("%w\nall other events are stored", err)
	}
	return nil
}

// takeAll chains the lines that admit allows. It returns why it had to stop; what
// is wrong with single lines is left in the intake's Problems.
func takeAll(ctx context.Context, intake *site.Intake, lines iter.Seq2[events.Event, error], admit func(*events.Event) error) error {
	ctx, cancel := retry.Linger(ctx, storeGrace)
	defer cancel()
	for event, err := range lines {
		if err == nil {
			err = admit(&event)
		} else if !errors.Is(err, logsync.ErrBadLine) {
			if flushErr := intake.Flush(ctx); flushErr != nil {
				return flushErr
			}
			return err
		}
		if err != nil {
			intake.Reject(err)
		} else if err := intake.Add(ctx, &event); err != nil {
			return err
		}
	}
	return intake.Flush(ctx)
}

func (s *server) sendIDs(ctx context.Context, c *call) error {
	body, err := s.body(c)
	if err != nil {
		return err
	}
	ctx, cancel := retry.Linger(ctx, storeGrace)
	defer cancel()
	var problems site.Problems
	var ids []logsync.LowestID
	for id, err := range logsync.Lines(body, logsync.ParseLowestID) {
		if err == nil {
			err = c.need(toWrite, id.Log.Host)
		}
		if err != nil {
			problems.Add(err)
		} else if ids = append(ids, id); len(ids) == idsPerStep {
			if err := s.site.RaiseLowestIDs(ctx, c.rights.Name, ids); err != nil {
				return err
			}
			ids = nil
		}
	}
	if err := s.site.RaiseLowestIDs(ctx, c.rights.Name, ids); err != nil {
		return err
	}
	return problems.Err()
}

package importer

import (
	"context"
	"fmt"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

// storedLog looks up the hashes of a log as it is chained.
type storedLog struct {
	bus  *bus.Bus
	log  events.Log
	head chain.Link
	// known holds consecutive links from the last look-up.
	known []chain.Link
}

func (s *storedLog) refresh(ctx context.Context) error {
	tip, err := s.bus.Head(ctx, s.log)
	s.head = tip.Link
	return err
}

// linkAt returns the link after next records, from the broker or else from a chainer's archive.
func (s *storedLog) linkAt(ctx context.Context, next uint64) (chain.Link, error) {
	if next == s.head.Next {
		return s.head, nil
	}
	if len(s.known) == 0 || next-s.known[0].Next >= uint64(len(s.known)) {
		if err := s.lookUp(ctx, next); err != nil {
			return chain.Link{}, fmt.Errorf("compare with the earlier import in log %v: %w", s.log, err)
		}
	}
	return s.known[next-s.known[0].Next], nil
}

func (s *storedLog) lookUp(ctx context.Context, next uint64) error {
	for commit, err := range s.bus.Runs(ctx, s.log, func(after chain.Head) bool { return after.Next >= next }) {
		if err != nil {
			return err
		}
		if commit.Before.Next > next {
			break
		}
		span, err := commit.Expand()
		s.known = append(s.known[:0], commit.Before.Link)
		for i := range span.Records {
			s.known = append(s.known, span.Records[i].After())
		}
		return err
	}
	link, err := s.bus.Probe(ctx, s.log, next)
	if err != nil {
		return fmt.Errorf("no chainer has record %d; if it was pruned, import under another --host: %w", next-1, err)
	}
	s.known = append(s.known[:0], link)
	return nil
}

package importer

import (
	"context"
	"errors"
	"fmt"

	"github.com/auditline/auditline/internal/input"
	"github.com/auditline/auditline/internal/textin"
	"github.com/auditline/auditline/pkg/codec"
)

// loadTrail loads an AUDTRAIL file only after all of its chain has been verified.
// A file that is merely cut short gives the records before the cut.
func (im *importer) loadTrail(ctx context.Context, source *input.Source) error {
	var malformed error
	_, err := im.walkTrail(ctx, source, input.Visitor{
		Item: func(*input.Item) error { return nil },
		Problem: func(err error) {
			if !errors.Is(err, codec.ErrTruncated) && !errors.Is(err, textin.ErrTruncated) {
				malformed = err
			}
		},
	})
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err = errors.Join(err, malformed); err != nil {
		im.Problem(fmt.Errorf("%w; nothing of this file was imported", err))
		return nil
	}
	// The chain is checked again, in case the file has changed.
	end, err := im.walkTrail(ctx, source, input.Visitor{
		Item:    func(item *input.Item) error { return im.add(ctx, item) },
		Problem: im.Problem,
	})
	im.chainEnds[end.Hash] = end
	return err
}

// walkTrail visits records while they continue their chain, which may have begun in an earlier file.
func (im *importer) walkTrail(ctx context.Context, source *input.Source, visitor input.Visitor) (end codec.Chain, err error) {
	err = source.Read(ctx, input.Visitor{Problem: visitor.Problem, Item: func(item *input.Item) error {
		if item.Trail == nil {
			return item.Fault(errors.New("the file changed during the import"))
		}
		if end.Next == 0 && item.Trail.ID > 0 {
			if end = im.chainEnds[item.Trail.PrevHash]; end.Next == 0 {
				return item.Fault(fmt.Errorf("the chain starts at record %d; give its earlier files before this one", item.Trail.ID))
			}
		}
		if err := end.Check(item.Trail); err != nil {
			return item.Fault(fmt.Errorf("record %d: %w", end.Next, err))
		}
		return visitor.Item(item)
	}})
	return end, err
}

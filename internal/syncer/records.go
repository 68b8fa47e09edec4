package syncer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"

	"github.com/auditline/auditline/internal/history"
	"github.com/auditline/auditline/internal/syncer/peer"
	"github.com/auditline/auditline/internal/syncer/site"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/logsync"
)

func headOf(held history.Held) peer.Head {
	return peer.Head{
		Descriptor: logsync.Descriptor{Log: held.Log, Seqs: held.Seqs},
		Kind:       held.Kind, First: held.First, Size: held.Next, Hash: held.Hash, Root: held.Frontier.Root(),
	}
}

func framesOf(ctx context.Context, local *site.Site, log events.Log, from, to uint64) iter.Seq2[peer.Frame, error] {
	return func(yield func(peer.Frame, error) bool) {
		for piece, err := range local.Pieces(ctx, log, from, to) {
			if !yield(peer.Frame(piece), err) {
				return
			}
		}
	}
}

func (s *server) records(ctx context.Context, c *call) error {
	bounds, err := c.oneLog(toRead, "from", "to")
	if err != nil {
		return err
	}
	tip, err := s.site.Bus.Head(ctx, c.log)
	if err != nil {
		return err
	}
	c.header().Set("Content-Type", peer.FramesType)
	var encoded []byte
	for frame, err := range framesOf(ctx, s.site, c.log, bounds[0], min(bounds[1], tip.Next)) {
		if err != nil {
			return err
		}
		encoded = frame.Append(encoded[:0])
		if _, err := c.Write(encoded); err != nil {
			return err
		}
		s.metrics.served.Add(float64(frame.Batch.Count))
	}
	return nil
}

func (s *server) hash(ctx context.Context, c *call) error {
	id, err := c.oneLog(toSee, "id")
	if err != nil {
		return err
	}
	tip, err := s.site.Bus.Head(ctx, c.log)
	if err != nil {
		return err
	} else if id[0] >= tip.Next {
		return refuse(http.StatusNotFound, fmt.Sprintf("%v has %d records", c.log, tip.Next))
	}
	hash, err := s.site.Hash(ctx, tip, id[0])
	if err != nil {
		return err
	}
	return c.line(hash.String())
}

func (s *server) mirror(ctx context.Context, c *call) error {
	if _, err := c.oneLog(toWrite); err != nil {
		return err
	}
	if c.request.Header.Get("Content-Type") != peer.FramesType {
		return refuse(http.StatusUnsupportedMediaType, "records come as "+peer.FramesType)
	}
	body, err := s.body(c)
	if err != nil {
		return err
	}
	for frame, err := range peer.Frames(body, c.log) {
		if errors.Is(err, io.ErrUnexpectedEOF) {
			return badRequest(errors.New("the body ends inside a frame; the frames before it are stored"))
		} else if err != nil {
			return err
		}
		if _, err := s.site.Mirror(ctx, c.rights.Name, frame); err != nil {
			return err
		}
	}
	return nil
}

func (s *server) witness(ctx context.Context, c *call) error {
	id, err := c.oneLog(toWrite, "id")
	if err != nil {
		return err
	}
	hash, err := peer.ParseHash(c.others.Get("hash"))
	if err != nil {
		return badRequest(err)
	}
	return s.site.Witness(ctx, c.rights.Name, c.log, id[0], hash)
}

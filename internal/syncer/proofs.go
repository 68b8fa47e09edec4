package syncer

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/syncer/site"
	"github.com/auditline/auditline/pkg/codec"
)

func (s *server) checkpoint(_ context.Context, c *call) error {
	if _, err := c.oneLog(toRead); err != nil {
		return err
	}
	reader, err := s.site.Archive()
	if err != nil {
		return err
	}
	signed, err := reader.Checkpoint(c.log)
	if err == nil {
		_, err = c.Write(signed)
	}
	return err
}

func (s *server) checkpoints(ctx context.Context, c *call) error {
	if c.log.Host != "" {
		if err := c.need(toRead, c.log.Host); err != nil {
			return err
		}
	}
	reader, err := s.site.Archive()
	if err != nil {
		return err
	}
	logs, err := reader.Logs()
	if err != nil {
		return err
	}
	for _, log := range logs {
		selected := log.Host == c.log.Host && (c.log.ID == 0 || c.log == log) || c.log.Host == "" && log.Host != site.NoticeHost
		if !selected || !c.may(toRead, log.Host) {
			continue
		}
		signed, err := reader.Checkpoint(log)
		// A new log has no checkpoint for a moment.
		if errors.Is(err, archive.ErrNotHeld) {
			continue
		} else if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if _, err := c.Write(signed); err != nil {
			return err
		}
	}
	return nil
}

func (s *server) inclusion(_ context.Context, c *call) error {
	n, err := c.oneLog(toRead, "id", "size")
	if err != nil {
		return err
	} else if n[0] >= n[1] {
		return badRequest(fmt.Errorf("record %d is not among the first %d: ids count from 0", n[0], n[1]))
	}
	return s.prove(c, func(reader *archive.Reader) ([]codec.Hash, error) { return reader.InclusionProof(c.log, n[0], n[1]) })
}

func (s *server) consistency(_ context.Context, c *call) error {
	n, err := c.oneLog(toRead, "from", "to")
	if err != nil {
		return err
	} else if n[0] > n[1] {
		return badRequest(fmt.Errorf("from is %d, which is more than to", n[0]))
	}
	return s.prove(c, func(reader *archive.Reader) ([]codec.Hash, error) { return reader.ConsistencyProof(c.log, n[0], n[1]) })
}

func (s *server) prove(c *call, build func(*archive.Reader) ([]codec.Hash, error)) error {
	reader, err := s.site.Archive()
	if err != nil {
		return err
	}
	proof, err := build(reader)
	for _, hash := range proof {
		if err == nil {
			err = c.line(base64.StdEncoding.EncodeToString(hash[:]))
		}
	}
	return err
}

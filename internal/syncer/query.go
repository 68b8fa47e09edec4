package syncer

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/history"
	"github.com/auditline/auditline/internal/syncer/peer"
	"github.com/auditline/auditline/internal/syncer/site"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/filter"
	"github.com/auditline/auditline/pkg/logsync"
)

// unavailableHeader counts the selected events that were chained but cannot be read here.
const unavailableHeader = "Auditline-Unavailable"

// logs returns the selected logs on which the credential has a right. Notices
// are for those who search, and are left out of a plain listing that peers copy.
func (s *server) logs(ctx context.Context, c *call, r right, searching bool) ([]history.Held, error) {
	if c.log.Host != "" {
		if err := c.need(r, c.log.Host); err != nil {
			return nil, err
		}
	}
	if c.log.ID != 0 {
		held, err := s.site.Of(ctx, c.log)
		return []history.Held{held}, err
	}
	tips, err := s.site.Bus.Heads(ctx, c.log.Host)
	if err != nil {
		return nil, err
	}
	return s.site.Held(ctx, slices.DeleteFunc(tips, func(tip bus.Tip) bool {
		return !c.may(r, tip.Log.Host) || tip.Log.Host == site.NoticeHost && c.log.Host == "" && !searching
	})...)
}

// search returns the logs whose events are to be read, with Readable cut to the
// selection. The work is known from the heads, so a refusal comes before any line.
func (s *server) search(ctx context.Context, c *call, match *filter.Filter) ([]history.Held, error) {
	logs, err := s.logs(ctx, c, toRead, match != nil)
	if err != nil {
		return nil, err
	}
	var selected, readable uint64
	for i := range logs {
		logs[i].Readable = logs[i].Readable.Intersect(c.seqs)
		selected += logs[i].Seqs.Intersect(c.seqs).Count()
		readable += logs[i].Readable.Count()
	}
	if selected > readable {
		c.header().Set(unavailableHeader, strconv.FormatUint(selected-readable, 10))
	}
	if match == nil {
		return logs, nil
	}
	// Each parenthesis opens a test or an operator, since values hold none.
	text := match.String()
	tests := uint64(max(1, strings.Count(text, "(")-strings.Count(text, "(&")-strings.Count(text, "(|")-strings.Count(text, "(!")))
	if readable > s.settings.MaxFilterWork/tests {
		return nil, refuse(http.StatusUnprocessableEntity, fmt.Sprintf(
			"%d tests on %d events are over the filter work limit of %d (AUDITLINE_MAX_FILTER_WORK); narrow the request with tid, logid or range",
			tests, readable, s.settings.MaxFilterWork))
	}
	return logs, nil
}

func (s *server) query(ctx context.Context, c *call) error {
	match, err := c.filter()
	if err != nil {
		return err
	} else if match != nil {
		return s.queryMatching(ctx, c, match)
	}
	logs, err := s.logs(ctx, c, toSee, false)
	if err != nil {
		return err
	}
	lossless := accepts(c.request, "Accept", peer.HeadsType)
	if lossless {
		c.header().Set("Content-Type", peer.HeadsType)
	}
	for _, held := range logs {
		switch {
		case lossless && held.Next > 0:
			err = c.line(headOf(held).String())
		case lossless:
		case c.may(toRead, held.Log.Host):
			err = c.describe(held.Log, held.Readable.Intersect(c.seqs))
		default:
			// One who cannot receive asks what need not be sent, which includes what has left the stream.
			err = c.describe(held.Log, held.Seqs.Intersect(c.seqs))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// describe writes a descriptor as ACE does: without a line end if one log was asked for.
func (c *call) describe(log events.Log, seqs events.RangeSet) error {
	text := logsync.Descriptor{Log: log, Seqs: seqs}.String()
	if c.log.ID == 0 {
		return c.line(text)
	}
	_, err := c.WriteString(text)
	return err
}

func (s *server) queryMatching(ctx context.Context, c *call, match *filter.Filter) error {
	logs, err := s.search(ctx, c, match)
	if err != nil {
		return err
	}
	for _, held := range logs {
		var seqs events.RangeSet
		err := s.site.Events(ctx, held.Log, held.Readable, func(e *events.Event) (err error) {
			if !match.Match(e) {
				return nil
			}
			// More ranges than a line may hold go on further lines.
			if len(seqs) == events.MaxRanges && e.Seq > seqs.Max()+1 {
				err, seqs = c.line(logsync.Descriptor{Log: held.Log, Seqs: seqs}.String()), seqs[:0]
			}
			seqs.Add(e.Seq)
			return err
		})
		if err == nil && (len(seqs) > 0 || c.log.ID != 0) {
			err = c.describe(held.Log, seqs)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *server) receive(ctx context.Context, c *call) error {
	if len(c.rights.Read) == 0 {
		return fmt.Errorf("%w: the credential %q may not read", site.ErrForbidden, c.rights.Name)
	}
	match, err := c.filter()
	if err != nil {
		return err
	}
	logs, err := s.search(ctx, c, match)
	if err != nil {
		return err
	}
	var line []byte
	served := 0
	defer func() { s.metrics.served.Add(float64(served)) }()
	for _, held := range logs {
		err := s.site.Events(ctx, held.Log, held.Readable, func(e *events.Event) error {
			if !match.Match(e) {
				return nil
			}
			served++
			line = append(logsync.AppendEvent(line[:0], e), '\n')
			_, err := c.Write(line)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *server) receiveIDs(ctx context.Context, c *call) error {
	if c.log.Host != "" {
		if err := c.need(toSee, c.log.Host); err != nil {
			return err
		}
	}
	ids, err := s.site.LowestIDs(ctx, c.log.Host)
	for _, id := range ids {
		if err == nil && c.may(toSee, id.Log.Host) && (c.log.ID == 0 || c.log == id.Log) {
			err = c.line(id.String())
		}
	}
	return err
}

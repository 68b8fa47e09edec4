package chainer

import (
	"context"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/retry"
)

const (
	houseTick   = time.Second
	lagInterval = 15 * time.Second
	// Trimming reads every log's head, so by age it runs seldom.
	maxAgeTrimInterval = 10 * time.Minute
)

// keepHouse measures the streams and the sinks' lag, and trims CHAINED. The
// owner of partition 0 does it for all; two at once would only repeat work.
func (c *chainer) keepHouse(ctx context.Context) {
	defer c.metrics.forgetStreams()
	var measured time.Time
	trimmed := time.Now()
	_ = retry.Until(ctx, c.log, "trimming CHAINED", func() error {
		for retry.Sleep(ctx, houseTick) {
			usage, err := c.bus.Usage(ctx, bus.ChainedStream)
			if err != nil {
				return err
			}
			crowded := usage.Bytes > usage.Limit/2
			aged := time.Since(trimmed) > min(c.settings.Retention/4, maxAgeTrimInterval)
			if !crowded && !aged && time.Since(measured) < lagInterval {
				continue
			}
			keep, err := c.measure(ctx, usage)
			measured = time.Now()
			if err == nil && (crowded || aged) {
				err, trimmed = c.trim(ctx, usage, keep, crowded), time.Now()
				// With many logs, this keeps trimming from crowding out a sink that is catching up.
				retry.Sleep(ctx, 3*trimmed.Sub(measured))
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// measure returns the first sequence number that some sink has yet to take.
func (c *chainer) measure(ctx context.Context, chained bus.Usage) (keep uint64, err error) {
	c.metrics.setStream(bus.ChainedStream, chained)
	for _, name := range []string{bus.RawStream, bus.DeadStream} {
		usage, err := c.bus.Usage(ctx, name)
		if err != nil {
			return 0, err
		}
		c.metrics.setStream(name, usage)
	}
	keep = chained.LastSeq + 1
	for _, sink := range append([]string{bus.SinkArchive}, c.settings.Sinks...) {
		roster, _, err := group.Read(ctx, c.bus, sink)
		if err != nil {
			return 0, err
		}
		oldest, err := group.Oldest(ctx, c.bus, roster)
		if err != nil {
			return 0, err
		}
		var lag time.Duration
		if oldest.Seq != 0 {
			keep, lag = min(keep, oldest.Seq), time.Since(time.Unix(0, oldest.Time))
		}
		c.metrics.lag.WithLabelValues(sink).Set(max(lag, 0).Seconds())
	}
	return keep, nil
}

func (c *chainer) trim(ctx context.Context, usage bus.Usage, keep uint64, crowded bool) error {
	if !crowded {
		young, err := c.bus.FirstSince(ctx, time.Now().Add(-c.settings.Retention))
		if err != nil {
			return err
		}
		keep = min(keep, young)
	}
	if keep <= usage.FirstSeq || usage.Messages == 0 {
		return nil
	}
	return c.bus.Trim(ctx, keep)
}

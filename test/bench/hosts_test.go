package bench

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/rules"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/workload"
	"github.com/auditline/auditline/pkg/events"
)

// trusted stands for the fields that a collector learns from the kernel.
var trusted = []events.Field{
	{Name: "_BOOT_ID", Value: "7c1d9a40e6b24f0d8a35c2f19b7e6d03"}, {Name: "_MACHINE_ID", Value: "52e8b7a1c94d4e6fa0d3718c5b2f9e47"},
	{Name: "_HOSTNAME", Value: hostName}, {Name: "_TRANSPORT", Value: "journal"},
	{Name: "_PID", Value: "1873"}, {Name: "_UID", Value: "0"}, {Name: "_GID", Value: "0"},
	{Name: "_COMM", Value: "agent"}, {Name: "_EXE", Value: "/usr/bin/agent"}, {Name: "_CMDLINE", Value: "/usr/bin/agent --serve"},
}

// describe makes events of the first count entries. They are in no log yet.
func describe(t *testing.T, entries workload.Entries, count int) []events.Event {
	set, err := rules.Load()
	must(t, err)
	pool := make([]events.Event, 0, count)
	for fields := range entries {
		event := events.Event{Fields: append(fields, trusted...)}
		events.SortFields(event.Fields)
		set.Describe(&event)
		if pool = append(pool, event); len(pool) == count {
			break
		}
	}
	return pool
}

// host stands in for a collector: it chains events from a pool and publishes them.
type host struct {
	log  events.Log
	link chain.Link
	// Its events are those of pool from offset on, round and round.
	pool   []events.Event
	offset int
}

func newHost(name string, pool []events.Event, offset int) *host {
	return &host{log: events.Log{Host: name, ID: 1}, pool: pool, offset: offset}
}

// chained is a host's next events, with their encodings one after another.
type chained struct {
	span    chain.Span
	encoded []byte
}

func (h *host) chainNext(count int) (next chained, err error) {
	next.span = chain.Span{Log: h.log, Records: make([]chain.Record, count)}
	now := time.Now().UnixNano()
	for i := range count {
		event, start := h.pool[(h.offset+int(h.link.Next))%len(h.pool)], len(next.encoded)
		event.Host, event.LogID, event.Seq, event.Time = h.log.Host, h.log.ID, h.link.Next+1, now+int64(i)
		if next.encoded, err = event.Append(next.encoded); err != nil {
			return next, err
		}
		next.span.Records[i] = h.link.Add(&event, string(next.encoded[start:]))
	}
	return next, nil
}

// publish puts the next events in RAW, and waits while that pushes back.
func (h *host) publish(ctx context.Context, b *bus.Bus, count int) error {
	before := h.link
	next, err := h.chainNext(count)
	if err != nil {
		return err
	}
	submission := bus.Submission{Kind: chain.Collected, Batch: events.Pack(h.log, count, next.encoded), Before: before, After: h.link}
	return persist(ctx, func() error { return b.Publish(ctx, submission) })
}

// awaitChained asks about the log until no more than slack of its events are unchained.
func (h *host) awaitChained(ctx context.Context, b *bus.Bus, slack uint64) error {
	return persist(ctx, func() error {
		progress, err := b.Ask(ctx, bus.Question{Log: h.log, Spooled: h.link.Next})
		if err == nil && progress.Chained.Next+slack < h.link.Next {
			err = fmt.Errorf("%d of the %d events of %v are chained", progress.Chained.Next, h.link.Next, h.log)
		}
		return err
	})
}

// persist repeats try until it works. Unlike await, it is for any goroutine.
func persist(ctx context.Context, try func() error) error {
	for deadline := time.Now().Add(testenv.Patience); ; {
		err := try()
		if err == nil || time.Now().After(deadline) || !retry.Sleep(ctx, pollInterval) {
			return errors.Join(err, ctx.Err())
		}
	}
}

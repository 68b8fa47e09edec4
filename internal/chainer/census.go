package chainer

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/presence"
	"github.com/auditline/auditline/internal/retry"
)

// A host that arrives, stops or starts to wait shows in `status` this soon.
const censusTick = time.Second

// census keeps the presence of one partition's collectors.
type census struct {
	*chainer
	partition int

	mu    sync.Mutex
	hosts presence.Hosts
	// dirty means that something is unsaved, and urgent that it should not wait.
	dirty, urgent bool
	counted       hostCounts
}

func newCensus(c *chainer, partition int) *census {
	return &census{chainer: c, partition: partition, hosts: presence.Hosts{}}
}

func (c *census) hear(q bus.Question, progress bus.Progress) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	last := c.hosts[q.Log.Host]
	if progress.Waiting != "" && last.Waiting == "" {
		c.log.Warn("waiting, since a log's head is not sure", "log", q.Log.String(), "why", progress.Waiting)
	}
	c.dirty = true
	c.urgent = c.urgent || last.Silent(now) || last.Stopped != q.Stopping || last.Waiting != progress.Waiting
	c.hosts[q.Log.Host] = presence.Heard{
		LogID: q.Log.ID, At: now.Unix(), Spooled: q.Spooled, Chained: progress.Chained.Next,
		Stopped: q.Stopping, Waiting: progress.Waiting,
	}
}

func (c *census) run(ctx context.Context) {
	if retry.Until(ctx, c.log, "reading when hosts were heard from", func() error { return c.load(ctx) }) != nil {
		return
	}
	defer func() { c.metrics.moveHosts(c.counted, hostCounts{}) }()
	saving, cancel := retry.Linger(ctx, commitGrace)
	defer cancel()
	saved := time.Now()
	for running := true; running; {
		running = retry.Sleep(ctx, censusTick)
		if hosts := c.review(!running || time.Since(saved) >= presence.SaveInterval); hosts != nil {
			// A lost save is made good by the next heartbeat.
			_ = presence.Save(saving, c.bus, c.partition, hosts)
			saved = time.Now()
		}
	}
}

func (c *census) load(ctx context.Context) error {
	stored, err := presence.Load(ctx, c.bus, c.partition)
	c.mu.Lock()
	defer c.mu.Unlock()
	for host, heard := range stored {
		if _, newer := c.hosts[host]; !newer {
			c.hosts[host] = heard
		}
	}
	return err
}

// review updates the metrics, and returns the hosts if they should be saved.
func (c *census) review(due bool) presence.Hosts {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	var counts hostCounts
	for host, heard := range c.hosts {
		switch {
		case heard.Silent(now) && now.Sub(time.Unix(heard.At, 0)) > c.settings.ForgetAfter:
			delete(c.hosts, host)
			c.dirty = true
		case heard.Stopped:
			counts.stopped++
		case heard.Silent(now):
			counts.silent++
		case heard.Waiting != "":
			counts.waiting++
		default:
			counts.live++
		}
	}
	c.metrics.moveHosts(c.counted, counts)
	c.counted = counts
	if !c.urgent && (!c.dirty || !due) {
		return nil
	}
	c.dirty, c.urgent = false, false
	return maps.Clone(c.hosts)
}

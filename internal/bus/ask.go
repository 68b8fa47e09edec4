package bus

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/internal/wire"
	"github.com/auditline/auditline/pkg/events"
)

// Collectors have no access to JetStream's API. They learn what they need from
// chainers, by the requests in this file.

const (
	// HeartbeatInterval is how often an idle collector asks about its log.
	HeartbeatInterval = 15 * time.Second

	askTimeout  = 2 * time.Second
	maxQuestion = 4 << 10
	// Questions beyond this many in line are dropped, and asked again.
	maxWaitingQuestions = 4096
)

// Question asks how far a log has come, and tells how its collector is doing.
type Question struct {
	Log events.Log `msgpack:"log"`
	// Confirmed is the number of events that an archive is known to have.
	Confirmed uint64 `msgpack:"confirmed"`
	// Spooled is the number of events in the log.
	Spooled uint64 `msgpack:"spooled"`
	// Stopping is set in a collector's last question before a clean stop.
	Stopping bool `msgpack:"stopping"`
}

// Progress answers a Question.
type Progress struct {
	Log  events.Log `msgpack:"log"`
	Kind chain.Kind `msgpack:"kind"`
	// Chained is the log's head, and Archived the part that an archive has synced.
	Chained  chain.Link `msgpack:"chained"`
	Archived chain.Link `msgpack:"archived"`
	// Gap is set if a batch came out of turn since the last question.
	Gap bool `msgpack:"gap"`
	// Queued is how long batches now wait in the partition's part of RAW.
	Queued time.Duration `msgpack:"queued"`
	// Waiting says why the chainer takes nothing for this log at present.
	Waiting string `msgpack:"waiting"`
}

type probe struct {
	Log  events.Log `msgpack:"log"`
	Next uint64     `msgpack:"next"`
}

var (
	helloFormat    = wire.Format[Deployment]{Letter: 'D', Version: 1, Limit: maxQuestion}
	questionFormat = wire.Format[Question]{Letter: 'Q', Version: 1, Limit: maxQuestion}
	progressFormat = wire.Format[Progress]{Letter: 'A', Version: 1, Limit: 4 * maxQuestion}
	probeFormat    = wire.Format[probe]{Letter: 'O', Version: 1, Limit: maxQuestion}
	linkFormat     = wire.Format[wireLink]{Letter: 'L', Version: 1, Limit: maxQuestion}
)

func ask[T any](ctx context.Context, b *Bus, subject string, question []byte, answer wire.Format[T]) (T, error) {
	data, err := b.request(ctx, subject, question, askTimeout)
	if err != nil {
		if denied := b.conn.LastError(); errors.Is(denied, nats.ErrPermissionViolation) {
			err = fmt.Errorf("the credential may be another host's: %w", denied)
		}
		return *new(T), fmt.Errorf("no chainer answered: %w", err)
	}
	return answer.Decode(data)
}

// Hello is Load for collectors.
func (b *Bus) Hello(ctx context.Context) (Deployment, error) {
	d, err := ask(ctx, b, helloSubject, nil, helloFormat)
	if err != nil {
		return Deployment{}, err
	}
	if d.Partitions < 1 || d.Partitions > maxPartitions {
		return Deployment{}, fmt.Errorf("%w: %d partitions", wire.ErrMalformed, d.Partitions)
	}
	b.deployment.Store(&d)
	return d, nil
}

// Ask puts a question to the chainer that has the log's partition.
func (b *Bus) Ask(ctx context.Context, q Question) (Progress, error) {
	partitions, err := b.partitions()
	if err != nil {
		return Progress{}, err
	}
	progress, err := ask(ctx, b, askSubject(partitions, q.Log.Host), questionFormat.Encode(&q), progressFormat)
	if err == nil && progress.Log != q.Log {
		return Progress{}, fmt.Errorf("%w: asked about %v, told about %v", wire.ErrMalformed, q.Log, progress.Log)
	}
	return progress, err
}

// Probe asks all chainers for a log's link after next records. Only one whose archive has it answers.
func (b *Bus) Probe(ctx context.Context, log events.Log, next uint64) (chain.Link, error) {
	link, err := ask(ctx, b, probePrefix+escape.Token(log.Host), probeFormat.Encode(&probe{log, next}), linkFormat)
	return chain.Link(link), err
}

// RequestHealing asks all chainers to compare their archives with a log's head.
func (b *Bus) RequestHealing(log events.Log) error {
	return b.conn.Publish(healSubject, probeFormat.Encode(&probe{Log: log}))
}

// serve answers requests one at a time until ctx ends. A nil answer is not sent.
func (b *Bus) serve(ctx context.Context, subject, queue string, answer func(*nats.Msg) []byte) error {
	subscription, err := b.conn.QueueSubscribe(subject, queue, func(msg *nats.Msg) {
		if data := answer(msg); data != nil && isInbox(msg.Reply) {
			_ = msg.Respond(data) // The sender asks again.
		}
	})
	if err != nil {
		return fmt.Errorf("subscribe to %s: %w", subject, err)
	}
	context.AfterFunc(ctx, func() { _ = subscription.Unsubscribe() })
	return subscription.SetPendingLimits(maxWaitingQuestions, maxWaitingQuestions*maxQuestion/8)
}

// ServeHello answers Hello until ctx ends.
func (b *Bus) ServeHello(ctx context.Context) error {
	return b.serve(ctx, helloSubject, string(RoleChainer), func(*nats.Msg) []byte {
		return helloFormat.Encode(new(b.Deployment()))
	})
}

// ServeQuestions answers Ask for one partition until ctx ends.
func (b *Bus) ServeQuestions(ctx context.Context, partition int, answer func(Question) (Progress, error)) error {
	return b.serve(ctx, partitionFilter(askPrefix, partition), "", func(msg *nats.Msg) []byte {
		q, err := questionFormat.Decode(msg.Data)
		if err != nil || q.Log.Validate() != nil || msg.Subject != askSubject(b.Deployment().Partitions, q.Log.Host) {
			return nil
		}
		progress, err := answer(q)
		if err != nil {
			return nil
		}
		return progressFormat.Encode(&progress)
	})
}

// ServeProbes answers Probe until ctx ends.
func (b *Bus) ServeProbes(ctx context.Context, find func(log events.Log, next uint64) (chain.Link, bool)) error {
	return b.serve(ctx, probePrefix+"*", "", func(msg *nats.Msg) []byte {
		p, err := probeFormat.Decode(msg.Data)
		if err != nil || p.Log.Validate() != nil || msg.Subject != probePrefix+escape.Token(p.Log.Host) {
			return nil
		}
		if link, found := find(p.Log, p.Next); found {
			return linkFormat.Encode(new(wireLink(link)))
		}
		return nil
	})
}

// ServeHealing passes on RequestHealing until ctx ends.
func (b *Bus) ServeHealing(ctx context.Context, heal func(events.Log)) error {
	return b.serve(ctx, healSubject, "", func(msg *nats.Msg) []byte {
		if p, err := probeFormat.Decode(msg.Data); err == nil && p.Log.Validate() == nil {
			heal(p.Log)
		}
		return nil
	})
}

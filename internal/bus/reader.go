package bus

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	// The server removes a reader that was left this long.
	readerIdle     = time.Minute
	readerPrefetch = 256
	quietCheck     = 10 * time.Second
)

// Selection picks messages of CHAINED. The zero value picks all.
type Selection struct {
	// Host picks one host's logs.
	Host string
	// Partitions picks the logs of some partitions.
	Partitions []int
}

func (s Selection) filters(partitions int) []string {
	if s.Host != "" {
		return []string{hostPrefix(partitions, s.Host) + "*"}
	}
	if len(s.Partitions) == partitions {
		return nil
	}
	var filters []string
	for _, partition := range s.Partitions {
		filters = append(filters, partitionFilter(chainedPrefix, partition))
	}
	return filters
}

// Reader follows CHAINED in order, through a consumer of its own. It never
// skips: after any error, open another from the last position that it gave.
type Reader struct {
	bus      *Bus
	name     string
	messages jetstream.MessagesContext
	// The client notices missing heartbeats only within one long call, so a
	// goroutine makes those calls and hands over the results.
	arrivals   chan arrival
	stop       context.CancelFunc
	delivered  uint64
	reconnects uint64
	lastHeard  time.Time
}

type arrival struct {
	msg jetstream.Msg
	err error
}

// OpenReader starts reading after the given sequence number.
func (b *Bus) OpenReader(ctx context.Context, selection Selection, after uint64) (*Reader, error) {
	partitions, err := b.partitions()
	if err = errors.Join(err, b.Connected()); err != nil {
		return nil, err
	}
	r := &Reader{bus: b, arrivals: make(chan arrival), reconnects: b.Reconnects(), lastHeard: time.Now()}
	opening, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	consumer, err := b.js.CreateConsumer(opening, ChainedStream, jetstream.ConsumerConfig{
		FilterSubjects: selection.filters(partitions),
		DeliverPolicy:  jetstream.DeliverByStartSequencePolicy, OptStartSeq: after + 1,
		AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: readerIdle,
	})
	if err == nil {
		r.name = consumer.CachedInfo().Name
		r.messages, err = consumer.Messages(jetstream.PullMaxMessagesWithBytesLimit(readerPrefetch, pullBytes),
			jetstream.PullHeartbeat(pullHeartbeat), jetstream.PullExpiry(pullExpiry))
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", ChainedStream, err)
	}
	ctx, r.stop = context.WithCancel(context.WithoutCancel(ctx))
	go r.pump(ctx)
	return r, nil
}

func (r *Reader) pump(ctx context.Context) {
	for {
		msg, err := r.messages.Next(jetstream.NextContext(ctx))
		select {
		case r.arrivals <- arrival{msg, err}:
		case <-ctx.Done():
			return
		}
	}
}

// Message is what a Reader found in CHAINED. Its Position is always set.
type Message struct {
	Commit
	Partition int
	// Pending counts the selected messages after this one.
	Pending uint64
	// Err is why the message is no run.
	Err error

	source stored
}

// Next returns the next message, or nil if none came within wait or before ctx ended.
func (r *Reader) Next(ctx context.Context, wait time.Duration) (*Message, error) {
	// Messages on their way may be lost with a connection, and the broker may have changed.
	if r.bus.Reconnects() != r.reconnects {
		return nil, errors.New("the connection to NATS was lost")
	}
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case a := <-r.arrivals:
		if a.err != nil {
			return nil, fmt.Errorf("read %s: %w", ChainedStream, a.err)
		}
		r.lastHeard = time.Now()
		return r.open(a.msg)
	case <-ctx.Done():
		return nil, nil
	case <-timer.C:
		return nil, r.checkQuiet(ctx)
	}
}

var errLostOnTheWay = errors.New("read " + ChainedStream + ": a message was lost on its way")

func (r *Reader) open(msg jetstream.Msg) (*Message, error) {
	meta, err := msg.Metadata()
	if err != nil {
		return nil, err
	}
	if r.delivered++; meta.Sequence.Consumer != r.delivered {
		return nil, errLostOnTheWay
	}
	m := &Message{Pending: meta.NumPending, source: stored{
		Subject: msg.Subject(), Seq: meta.Sequence.Stream, Time: meta.Timestamp, Data: msg.Data(),
	}}
	m.Commit, m.Err = parseCommit(r.bus.Deployment().Partitions, m.source)
	m.Position = m.source.position()
	if m.Partition, err = strconv.Atoi(token(msg.Subject(), 2)); err != nil {
		m.Partition = -1
	}
	return m, nil
}

// checkQuiet notices the loss of the last messages sent, which leaves no gap to see.
func (r *Reader) checkQuiet(ctx context.Context) error {
	if time.Since(r.lastHeard) < quietCheck {
		return nil
	}
	r.lastHeard = time.Now()
	asking, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	consumer, err := r.bus.js.Consumer(asking, ChainedStream, r.name)
	if ctx.Err() != nil {
		return nil
	} else if err != nil {
		return fmt.Errorf("check reader of %s: %w", ChainedStream, err)
	}
	sent := consumer.CachedInfo().Delivered
	if sent.Consumer > r.delivered && sent.Last != nil && consumer.CachedInfo().TimeStamp.Sub(*sent.Last) > quietCheck/2 {
		return errLostOnTheWay
	}
	return nil
}

// Close ends the reader without waiting for the server.
func (r *Reader) Close() {
	r.stop()
	r.messages.Stop()
	// If this is lost, the consumer expires after readerIdle.
	_ = r.bus.conn.PublishRequest(jetstream.DefaultAPIPrefix+"CONSUMER.DELETE."+ChainedStream+"."+r.name, r.bus.conn.NewInbox(), nil)
}

// Bury copies a message that a sink cannot read to the dead-letter stream.
func (b *Bus) Bury(ctx context.Context, sink string, m *Message, reason error) error {
	return b.bury(ctx, sink, token(m.source.Subject, 3), m.source, reason)
}

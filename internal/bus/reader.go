package bus

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// The server removes a reader that was left this long.
const readerIdle = time.Minute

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
	bus        *Bus
	name       string
	messages   jetstream.MessagesContext
	delivered  uint64
	reconnects uint64
}

// OpenReader starts reading after the given sequence number.
func (b *Bus) OpenReader(ctx context.Context, selection Selection, after uint64) (*Reader, error) {
	partitions, err := b.partitions()
	if err = errors.Join(err, b.Connected()); err != nil {
		return nil, err
	}
	reconnects := b.Reconnects()
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	consumer, err := b.js.CreateConsumer(ctx, ChainedStream, jetstream.ConsumerConfig{
		FilterSubjects: selection.filters(partitions),
		DeliverPolicy:  jetstream.DeliverByStartSequencePolicy, OptStartSeq: after + 1,
		AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: readerIdle,
	})
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", ChainedStream, err)
	}
	messages, err := consumer.Messages(jetstream.PullMaxMessagesWithBytesLimit(256, MaxPayload+64<<10),
		jetstream.PullHeartbeat(pullHeartbeat), jetstream.PullExpiry(pullExpiry))
	return &Reader{bus: b, name: consumer.CachedInfo().Name, messages: messages, reconnects: reconnects}, err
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

// Next returns the next message, or nil if none came within wait.
func (r *Reader) Next(wait time.Duration) (*Message, error) {
	// Messages on their way may be lost with a connection, and the broker may have changed.
	if r.bus.Reconnects() != r.reconnects {
		return nil, errors.New("the connection to NATS was lost")
	}
	msg, err := r.messages.Next(jetstream.NextMaxWait(max(wait, time.Millisecond)))
	if errors.Is(err, nats.ErrTimeout) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("read %s: %w", ChainedStream, err)
	}
	meta, err := msg.Metadata()
	if err != nil {
		return nil, err
	}
	if r.delivered++; meta.Sequence.Consumer != r.delivered {
		return nil, fmt.Errorf("read %s: a message was lost on its way", ChainedStream)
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

// Delivered reports whether the reader has been given all that its consumer has sent.
// It fails if the consumer is gone.
func (r *Reader) Delivered(ctx context.Context) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	consumer, err := r.bus.js.Consumer(ctx, ChainedStream, r.name)
	if err != nil {
		return false, fmt.Errorf("check reader of %s: %w", ChainedStream, err)
	}
	info := consumer.CachedInfo()
	return info.Delivered.Consumer == r.delivered && info.NumPending == 0, nil
}

// Close ends the reader without waiting for the server.
func (r *Reader) Close() {
	r.messages.Stop()
	// If this is lost, the consumer expires after readerIdle.
	_ = r.bus.conn.PublishRequest(jetstream.DefaultAPIPrefix+"CONSUMER.DELETE."+ChainedStream+"."+r.name, r.bus.conn.NewInbox(), nil)
}

// Bury copies a message that a sink cannot read to the dead-letter stream.
func (b *Bus) Bury(ctx context.Context, sink string, m *Message, reason error) error {
	return b.bury(ctx, sink, token(m.source.Subject, 3), m.source, reason)
}

package bus

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/auditline/auditline/internal/chain"
)

const (
	// What a killed chainer had fetched comes again after this long, if its sender
	// has not sent it again by then. Any shorter, and a busy chainer gets repeats.
	rawAckWait  = 30 * time.Second
	rawPrefetch = 16
	// A consumer that misses two heartbeats is opened anew.
	pullHeartbeat = 2 * time.Second
	pullExpiry    = 10 * time.Second
	// A pull must have room for the largest message.
	pullBytes = MaxPayload + 64<<10
)

// Queue is one partition of RAW.
type Queue struct {
	bus      *Bus
	messages jetstream.MessagesContext
}

// OpenQueue starts reading a partition of RAW.
func (b *Bus) OpenQueue(ctx context.Context, partition int) (*Queue, error) {
	if err := b.Connected(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	consumer, err := b.js.Consumer(ctx, RawStream, rawConsumer(partition))
	if errors.Is(err, jetstream.ErrConsumerNotFound) {
		consumer, err = b.js.CreateConsumer(ctx, RawStream, jetstream.ConsumerConfig{
			Durable: rawConsumer(partition), FilterSubject: partitionFilter(rawPrefix, partition),
			AckPolicy: jetstream.AckExplicitPolicy, AckWait: rawAckWait,
		})
	}
	if err != nil {
		return nil, fmt.Errorf("open partition %d of %s: %w", partition, RawStream, err)
	}
	messages, err := consumer.Messages(jetstream.PullMaxMessagesWithBytesLimit(rawPrefetch, pullBytes),
		jetstream.PullHeartbeat(pullHeartbeat), jetstream.PullExpiry(pullExpiry))
	return &Queue{bus: b, messages: messages}, err
}

// Next waits for a message. After an error, close the queue and open another.
func (q *Queue) Next(ctx context.Context) (*Work, error) {
	msg, err := q.messages.Next(jetstream.NextContext(ctx))
	if err != nil {
		return nil, err
	}
	w := &Work{bus: q.bus, msg: msg}
	w.Submission, w.Err = parseSubmission(q.bus.Deployment().Partitions, msg.Subject(), msg.Data())
	return w, nil
}

// Close hands back what was fetched ahead, so the next owner gets it at once.
func (q *Queue) Close() {
	q.messages.Drain()
	defer q.messages.Stop()
	for {
		msg, err := q.messages.Next(jetstream.NextMaxWait(100 * time.Millisecond))
		if err != nil {
			return
		}
		_ = msg.Nak() // Otherwise it comes again after rawAckWait.
	}
}

// Work is a message from RAW.
type Work struct {
	Submission
	// Err is why the message is no submission.
	Err error

	bus *Bus
	msg jetstream.Msg
}

// Finish removes the message from RAW and sends the receipt, if one was asked
// for. Either may be lost: the message then comes again, as a repeat.
func (w *Work) Finish(receipt Receipt) {
	inbox := w.msg.Headers().Get(receiptHeader)
	if isInbox(inbox) && token(w.msg.Subject(), 3) != chain.Collected.String() {
		_ = w.bus.conn.Publish(inbox, receiptFormat.Encode(&receipt))
	}
	_ = w.msg.Ack()
}

// Queued returns how long the message has waited, or 0 if no other waits behind it.
func (w *Work) Queued() time.Duration {
	meta, err := w.msg.Metadata()
	if err != nil || meta.NumPending == 0 {
		return 0
	}
	return max(time.Since(meta.Timestamp), 0)
}

// Return hands the message back unprocessed.
func (w *Work) Return() { _ = w.msg.Nak() }

// Bury copies the message to the dead-letter stream.
func (w *Work) Bury(ctx context.Context, reason error) error {
	meta, err := w.msg.Metadata()
	if err != nil {
		return err
	}
	return w.bus.bury(ctx, string(RoleChainer), token(w.msg.Subject(), 4), stored{
		Subject: w.msg.Subject(), Seq: meta.Sequence.Stream, Time: meta.Timestamp, Data: w.msg.Data(),
	}, reason)
}

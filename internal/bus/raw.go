package bus

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/wire"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// BatchTarget is the size before compression at which senders end a batch.
	// It keeps usual messages within a server's default max_payload of 1 MiB.
	BatchTarget = 768 << 10

	receiptHeader = "Auditline-Receipt"
	// Longer than a partition takes to move after a kill.
	receiptTimeout = 15 * time.Second
	submitPatience = time.Minute
)

// Submission asks for a batch to be chained.
type Submission struct {
	Kind  chain.Kind
	Batch events.Batch
	// Before and After are where the batch starts and ends in its chain, for
	// Collected and Mirrored logs. For others, a Before that is set is a condition:
	// new events are refused unless the head is still there.
	Before, After chain.Link
}

type wireLink struct {
	Next      uint64     `msgpack:"next"`
	Hash      codec.Hash `msgpack:"hash"`
	Timestamp uint64     `msgpack:"time"`
}

type wireSubmission struct {
	Batch  []byte   `msgpack:"batch"`
	Before wireLink `msgpack:"before"`
	After  wireLink `msgpack:"after"`
}

var submissionFormat = wire.Format[wireSubmission]{Letter: 'R', Version: 1, Limit: MaxPayload}

// Encode returns the submission as a message of RAW. Its kind is in the subject.
func (s Submission) Encode() []byte {
	return submissionFormat.Encode(&wireSubmission{s.Batch.Append(nil), wireLink(s.Before), wireLink(s.After)})
}

func (s Submission) message(partitions int) *nats.Msg {
	return &nats.Msg{Subject: rawSubject(partitions, s.Kind, s.Batch.Log.Host), Data: s.Encode()}
}

// parseSubmission trusts the subject, which the server checked against the
// sender's credential, and holds the payload to it.
func parseSubmission(partitions int, subject string, data []byte) (Submission, error) {
	decoded, err := submissionFormat.Decode(data)
	if err != nil {
		return Submission{}, err
	}
	s := Submission{Before: chain.Link(decoded.Before), After: chain.Link(decoded.After)}
	if s.Batch, err = events.ParseBatch(decoded.Batch); err != nil {
		return Submission{}, err
	}
	for s.Kind = chain.Collected; s.Kind.Valid(); s.Kind++ {
		if subject == rawSubject(partitions, s.Kind, s.Batch.Log.Host) {
			return s, nil
		}
	}
	return Submission{}, fmt.Errorf("the batch is of log %v, which does not belong on this subject", s.Batch.Log)
}

// Refusal says why events were not chained.
type Refusal string

// The refusals.
const (
	// RefusedKind: the log is of another kind, and so not the sender's to write.
	RefusedKind Refusal = "kind"
	// RefusedGap: the batch starts after the head.
	RefusedGap Refusal = "gap"
	// RefusedDiverged: the chain holds other records where the batch would go.
	RefusedDiverged Refusal = "diverged"
	// RefusedRanges: the log would have more than events.MaxRanges ranges.
	RefusedRanges Refusal = "ranges"
	// RefusedMalformed: the batch went to the dead-letter stream.
	RefusedMalformed Refusal = "malformed"
	// RefusedWaiting: the chainer cannot be sure of the head. Try again later.
	RefusedWaiting Refusal = "waiting"
)

// Receipt is the chainer's answer to a submission, sent after its commit.
// A submission that was sent twice may find its own events to be repeats.
type Receipt struct {
	// Added holds the seqs chained now, and Repeats those that were chained before.
	Added   events.RangeSet `msgpack:"added"`
	Repeats events.RangeSet `msgpack:"repeats"`
	// Refused is set if some events are neither, and Detail then says why.
	Refused Refusal `msgpack:"refused"`
	Detail  string  `msgpack:"detail"`
}

var receiptFormat = wire.Format[Receipt]{Letter: 'P', Version: 1, Limit: MaxPayload}

// Publish puts a submission in RAW. It fails while RAW, or the host's share of it, is full.
func (b *Bus) Publish(ctx context.Context, s Submission) error {
	partitions, err := b.partitions()
	if err != nil {
		return err
	}
	_, err = b.publish(ctx, s.message(partitions))
	return err
}

// Submit publishes a submission and returns the chainer's receipt. It tries
// again through outages and push-back, for a minute or until ctx ends.
func (b *Bus) Submit(ctx context.Context, s Submission) (Receipt, error) {
	partitions, err := b.partitions()
	if err = errors.Join(err, s.Batch.Validate()); err != nil {
		return Receipt{}, err
	}
	inbox, err := b.conn.SubscribeSync(b.conn.NewInbox())
	if err != nil {
		return Receipt{}, err
	}
	defer func() { _ = inbox.Unsubscribe() }()
	msg := s.message(partitions)
	msg.Header = nats.Header{receiptHeader: {inbox.Subject}}

	ctx, cancel := context.WithTimeout(ctx, submitPatience)
	defer cancel()
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		receipt, err := b.submitOnce(ctx, msg, inbox)
		if err == nil {
			return receipt, nil
		}
		if errors.Is(err, ErrTooLarge) || !retry.Sleep(ctx, pause) {
			return Receipt{}, fmt.Errorf("chain events of %v: %w", s.Batch.Log, err)
		}
	}
}

func (b *Bus) submitOnce(ctx context.Context, msg *nats.Msg, inbox *nats.Subscription) (Receipt, error) {
	if _, err := b.publish(ctx, msg); err != nil {
		return Receipt{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, receiptTimeout)
	defer cancel()
	reply, err := inbox.NextMsgWithContext(ctx)
	if err != nil {
		return Receipt{}, fmt.Errorf("no chainer answered; is one running, and has CHAINED room? %w", err)
	}
	receipt, err := receiptFormat.Decode(reply.Data)
	if err == nil && receipt.Refused == RefusedWaiting {
		err = errors.New(receipt.Detail)
	}
	return receipt, err
}

// isInbox keeps a sender from steering our answer into a stream.
func isInbox(subject string) bool {
	return (strings.HasPrefix(subject, inboxPrefix) || strings.HasPrefix(subject, importedReplyPrefix)) &&
		!strings.ContainsAny(subject, " \t\r\n*>")
}

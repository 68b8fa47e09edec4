package bus

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

var (
	// ErrNotFound means that the broker has no such message or key.
	ErrNotFound = errors.New("not found")
	// ErrConflict means that a conditional write lost to another writer.
	ErrConflict = errors.New("another writer came first")
	// ErrTooLarge means that the server will never take a message.
	ErrTooLarge = errors.New("over the server's max_payload")
)

// withoutURL drops the URL from a parse error, since it may hold a password.
func withoutURL(err error) error {
	if errors.As(err, new(*url.Error)) {
		return errors.New("not a valid URL; write nats://HOST:PORT")
	}
	return err
}

func (b *Bus) request(ctx context.Context, subject string, data []byte, timeout time.Duration) ([]byte, error) {
	if err := b.Connected(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	reply, err := b.conn.RequestWithContext(ctx, subject, data)
	if err != nil {
		return nil, err
	}
	return reply.Data, nil
}

// stored is a message in a stream.
type stored struct {
	Subject string    `json:"subject"`
	Seq     uint64    `json:"seq"`
	Header  []byte    `json:"hdrs"`
	Data    []byte    `json:"data"`
	Time    time.Time `json:"time"`
}

func (m stored) position() Position { return Position{Seq: m.Seq, Time: m.Time.UnixNano()} }

type getRequest struct {
	Seq     uint64 `json:"seq,omitempty"`
	LastFor string `json:"last_by_subj,omitempty"`
	NextFor string `json:"next_by_subj,omitempty"`
}

// get reads one message from the stream's leader. The client library would
// read a bucket from any replica, and a replica may lag.
func (b *Bus) get(ctx context.Context, stream string, request getRequest) (stored, error) {
	question, err := json.Marshal(request)
	if err != nil {
		return stored{}, err
	}
	data, err := b.request(ctx, jetstream.DefaultAPIPrefix+"STREAM.MSG.GET."+stream, question, requestTimeout)
	if err != nil {
		return stored{}, fmt.Errorf("read %s: %w", stream, err)
	}
	var answer struct {
		Error   *jetstream.APIError `json:"error"`
		Message stored              `json:"message"`
	}
	switch err := json.Unmarshal(data, &answer); {
	case err != nil:
		return stored{}, fmt.Errorf("read %s: %w", stream, err)
	case answer.Error == nil:
		return answer.Message, nil
	case answer.Error.ErrorCode == jetstream.JSErrCodeMessageNotFound:
		return stored{}, ErrNotFound
	case answer.Error.ErrorCode == jetstream.JSErrCodeStreamNotFound:
		return stored{}, ErrNoDeployment
	}
	return stored{}, fmt.Errorf("read %s: %w", stream, answer.Error)
}

// publish returns the message's sequence number once the stream has stored it.
func (b *Bus) publish(ctx context.Context, msg *nats.Msg, options ...jetstream.PublishOpt) (uint64, error) {
	if err := b.Connected(); err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	ack, err := b.js.PublishMsg(ctx, msg, append(options, jetstream.WithRetryAttempts(0))...)
	var refusal *jetstream.APIError
	switch {
	case err == nil:
		return ack.Sequence, nil
	case errors.Is(err, nats.ErrMaxPayload):
		return 0, fmt.Errorf("a message of %d bytes is %w of %d: raise that to %d",
			len(msg.Data), ErrTooLarge, b.conn.MaxPayload(), MaxPayload)
	case errors.As(err, &refusal) && (refusal.ErrorCode == jetstream.JSErrCodeStreamWrongLastSequence ||
		refusal.ErrorCode == jetstream.JSErrCodeStreamWrongLastSequenceConstant):
		return 0, ErrConflict
	}
	return 0, fmt.Errorf("publish to %s: %w", msg.Subject, err)
}

func (b *Bus) stream(ctx context.Context, name string) (jetstream.Stream, error) {
	if err := b.Connected(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	stream, err := b.js.Stream(ctx, name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return nil, ErrNoDeployment
	} else if err != nil {
		return nil, fmt.Errorf("look up stream %s: %w", name, err)
	}
	return stream, nil
}

// subjects lists a stream's subjects that match filter.
func (b *Bus) subjects(ctx context.Context, name, filter string) (map[string]uint64, error) {
	stream, err := b.stream(ctx, name)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 4*requestTimeout)
	defer cancel()
	info, err := stream.Info(ctx, jetstream.WithSubjectFilter(filter))
	if err != nil {
		return nil, fmt.Errorf("list subjects of %s: %w", name, err)
	}
	return info.State.Subjects, nil
}

// Usage is how full a stream is.
type Usage struct {
	Messages, Bytes uint64
	// Limit is the size at which the stream pushes back.
	Limit             uint64
	FirstSeq, LastSeq uint64
}

// Usage reports on RawStream, ChainedStream or DeadStream.
func (b *Bus) Usage(ctx context.Context, name string) (Usage, error) {
	stream, err := b.stream(ctx, name)
	if err != nil {
		return Usage{}, err
	}
	info := stream.CachedInfo()
	limit := info.Config.MaxBytes
	if name == ChainedStream {
		limit = withoutReserve(limit)
	}
	return Usage{
		Messages: info.State.Msgs, Bytes: info.State.Bytes, Limit: uint64(limit),
		FirstSeq: info.State.FirstSeq, LastSeq: info.State.LastSeq,
	}, nil
}

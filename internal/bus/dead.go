package bus

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// A dead letter is the message's own bytes under these headers.
const (
	deadVersionHeader = "Auditline-Version"
	deadSubjectHeader = "Auditline-Subject"
	deadReasonHeader  = "Auditline-Reason"
	deadSizeHeader    = "Auditline-Size"

	maxReason = 500
	// Room for the headers in a message of the largest size.
	deadHeaderRoom = 16 << 10
)

func (b *Bus) bury(ctx context.Context, stage, hostToken string, msg stored, reason error) error {
	text := reason.Error()
	letter := nats.NewMsg(deadPrefix + stage + "." + hostToken)
	letter.Header.Set(deadVersionHeader, "1")
	letter.Header.Set(deadSubjectHeader, strconv.QuoteToASCII(msg.Subject))
	letter.Header.Set(deadReasonHeader, strconv.QuoteToASCII(text[:min(len(text), maxReason)]))
	letter.Header.Set(deadSizeHeader, strconv.Itoa(len(msg.Data)))
	usage, err := b.Usage(ctx, DeadStream)
	if err != nil {
		return err
	}
	// A letter that could never be stored would stall its stage, so it is cut.
	room := max(min(b.conn.MaxPayload(), int64(usage.Limit))-deadHeaderRoom, 0)
	letter.Data = msg.Data[:min(int64(len(msg.Data)), room)]
	_, err = b.publish(ctx, letter, jetstream.WithMsgID(fmt.Sprintf("%s-%d-%d", stage, msg.Seq, msg.Time.UnixNano())))
	return err
}

// DeadLetter is a message that a stage could not read.
type DeadLetter struct {
	// ID is its sequence number in the dead-letter stream.
	ID      uint64    `json:"id"`
	Time    time.Time `json:"time"`
	Stage   string    `json:"stage"`
	Subject string    `json:"subject"`
	Reason  string    `json:"reason"`
	// Size is the message's own; Data is shorter if the message had to be cut.
	Size int    `json:"size"`
	Data []byte `json:"data"`
}

// DeadLetters yields the letters that are there now, oldest first.
func (b *Bus) DeadLetters(ctx context.Context) iter.Seq2[DeadLetter, error] {
	return func(yield func(DeadLetter, error) bool) {
		usage, err := b.Usage(ctx, DeadStream)
		for seq := uint64(1); err == nil && seq <= usage.LastSeq; {
			var msg stored
			msg, err = b.get(ctx, DeadStream, getRequest{Seq: seq, NextFor: deadPrefix + ">"})
			if errors.Is(err, ErrNotFound) || err == nil && (msg.Seq > usage.LastSeq || !yield(parseDeadLetter(msg), nil)) {
				return
			}
			seq = msg.Seq + 1
		}
		if err != nil {
			yield(DeadLetter{}, err)
		}
	}
}

// parseDeadLetter leaves empty what it cannot read, so that any letter can be listed.
func parseDeadLetter(msg stored) DeadLetter {
	letter := DeadLetter{ID: msg.Seq, Time: msg.Time, Stage: token(msg.Subject, 2), Data: msg.Data}
	if header, err := nats.DecodeHeadersMsg(msg.Header); err == nil {
		letter.Subject, _ = strconv.Unquote(header.Get(deadSubjectHeader))
		letter.Reason, _ = strconv.Unquote(header.Get(deadReasonHeader))
		letter.Size, _ = strconv.Atoi(header.Get(deadSizeHeader))
	}
	return letter
}

// ErrNotReplayable means that a dead letter cannot go back to where it came from.
var ErrNotReplayable = errors.New("cannot be replayed")

// Replay puts a letter back in RAW and discards it. If it is still bad, it
// becomes a new letter.
func (b *Bus) Replay(ctx context.Context, letter DeadLetter) error {
	switch {
	case !strings.HasPrefix(letter.Subject, rawPrefix):
		// Written again, an old run would become its log's head.
		return fmt.Errorf("letter %d %w: it is from %s; `auditline restore` gives a sink what it lacks", letter.ID, ErrNotReplayable, ChainedStream)
	case letter.Size != len(letter.Data):
		return fmt.Errorf("letter %d %w: it was too large to keep whole", letter.ID, ErrNotReplayable)
	}
	if _, err := b.publish(ctx, &nats.Msg{Subject: letter.Subject, Data: letter.Data}); err != nil {
		return err
	}
	// A crash here leaves the letter, and replaying it again is a harmless repeat.
	return b.Discard(ctx, letter)
}

// Discard removes a letter.
func (b *Bus) Discard(ctx context.Context, letter DeadLetter) error {
	stream, err := b.stream(ctx, DeadStream)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return stream.DeleteMsg(ctx, letter.ID)
}

package bus

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/wire"
	"github.com/auditline/auditline/pkg/events"
)

// Reads of many heads run this many at a time.
const parallelReads = 8

// Position names a message in CHAINED. A broker that has lost writes reuses
// sequence numbers, and the time then tells the messages apart.
type Position struct {
	Seq uint64 `msgpack:"seq"`
	// Time is when the broker stored it, in nanoseconds since the Unix epoch.
	Time int64 `msgpack:"time"`
}

// Covers reports whether a reader that has come to p has seen other.
func (p Position) Covers(other Position) bool { return other.Seq <= p.Seq && other.Time <= p.Time }

// Commit is a run in CHAINED.
type Commit struct {
	chain.Run
	Position Position
}

type wireRun struct {
	Before []byte `msgpack:"before"`
	After  []byte `msgpack:"after"`
	Batch  []byte `msgpack:"batch"`
}

var runFormat = wire.Format[wireRun]{Letter: 'C', Version: 1, Limit: MaxPayload}

func encodeRun(run *chain.Run) []byte {
	return runFormat.Encode(&wireRun{run.Before.Append(nil), run.After.Append(nil), run.Batch.Append(nil)})
}

func parseCommit(partitions int, msg stored) (Commit, error) {
	decoded, err := runFormat.Decode(msg.Data)
	if err != nil {
		return Commit{}, err
	}
	c := Commit{Position: msg.position()}
	var errBefore, errAfter, errBatch error
	c.Before, errBefore = chain.ParseHead(decoded.Before)
	c.After, errAfter = chain.ParseHead(decoded.After)
	c.Batch, errBatch = events.ParseBatch(decoded.Batch)
	if err := errors.Join(errBefore, errAfter, errBatch); err != nil {
		return Commit{}, fmt.Errorf("%w: %w", wire.ErrMalformed, err)
	}
	if msg.Subject != chainedSubject(partitions, c.Batch.Log) || c.Before.Next+uint64(c.Batch.Count) != c.After.Next {
		return Commit{}, fmt.Errorf("%w: the run of %v does not fit its subject or its heads", wire.ErrMalformed, c.Batch.Log)
	}
	return c, nil
}

// Append is the commit point of a chain. It stores run only if the last message
// of its log still has the sequence number after, where 0 means none. It returns
// the new number, or ErrConflict. After any other error the outcome is unknown.
func (b *Bus) Append(ctx context.Context, run *chain.Run, after uint64) (uint64, error) {
	partitions, err := b.partitions()
	if err != nil {
		return 0, err
	}
	msg := &nats.Msg{Subject: chainedSubject(partitions, run.Batch.Log), Data: encodeRun(run)}
	return b.publish(ctx, msg, jetstream.WithExpectLastSequencePerSubject(after))
}

// Tip is a log's head as the broker has it.
type Tip struct {
	Log events.Log
	// Head is zero for a log that the broker does not know.
	chain.Head
	// Position is that of the log's last message, which Append must name.
	Position Position
}

// Head reads a log's head from the stream's leader.
func (b *Bus) Head(ctx context.Context, log events.Log) (Tip, error) {
	partitions, err := b.partitions()
	if err != nil {
		return Tip{}, err
	}
	tip, err := b.tip(ctx, chainedSubject(partitions, log))
	tip.Log = log
	return tip, err
}

func (b *Bus) tip(ctx context.Context, subject string) (Tip, error) {
	last, err := b.get(ctx, ChainedStream, getRequest{LastFor: subject})
	if errors.Is(err, ErrNotFound) {
		return Tip{}, nil
	} else if err != nil {
		return Tip{}, err
	}
	commit, err := parseCommit(b.Deployment().Partitions, last)
	if errors.Is(err, wire.ErrMalformed) {
		// Someone else wrote here. The head is that of the last real run before it.
		err = nil
		for earlier, readErr := range b.commits(ctx, subject, 1, last.Seq) {
			commit, err = earlier, readErr
		}
	}
	return Tip{Log: commit.Batch.Log, Head: commit.After, Position: last.position()}, err
}

// Heads returns the head of every log of host, or of all hosts if it is empty, in order.
func (b *Bus) Heads(ctx context.Context, host string) ([]Tip, error) {
	partitions, err := b.partitions()
	if err != nil {
		return nil, err
	}
	filter := chainedPrefix + ">"
	if host != "" {
		filter = hostPrefix(partitions, host) + "*"
	}
	counts, err := b.subjects(ctx, ChainedStream, filter)
	if err != nil {
		return nil, err
	}
	tips := make([]Tip, len(counts))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelReads)
	for i, subject := range slices.Collect(maps.Keys(counts)) {
		group.Go(func() (err error) {
			tips[i], err = b.tip(ctx, subject)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	tips = slices.DeleteFunc(tips, func(tip Tip) bool { return tip.Next == 0 })
	slices.SortFunc(tips, func(a, b Tip) int { return a.Log.Compare(b.Log) })
	return tips, nil
}

// Runs yields a log's runs that are still in the stream, one in memory at a time,
// up to the head at the time of the call. It starts at the first run whose After
// satisfies from, which must then hold for all later heads; nil starts at the oldest.
// Earlier records may have left the stream, even between two runs: compare each
// run's Before with what you expect. A run may have no events.
func (b *Bus) Runs(ctx context.Context, log events.Log, from func(after chain.Head) bool) iter.Seq2[Commit, error] {
	return func(yield func(Commit, error) bool) {
		tip, err := b.Head(ctx, log)
		if err != nil {
			yield(Commit{}, err)
			return
		}
		if tip.Next == 0 || from != nil && !from(tip.Head) {
			return
		}
		subject := chainedSubject(b.Deployment().Partitions, log)
		start := uint64(1)
		if from != nil {
			start, err = b.search(ctx, subject, tip.Position.Seq, func(msg stored) bool {
				commit, err := parseCommit(b.Deployment().Partitions, msg)
				return err != nil || from(commit.After)
			})
		}
		if err != nil {
			yield(Commit{}, err)
			return
		}
		for commit, err := range b.commits(ctx, subject, start, tip.Position.Seq) {
			if (err != nil || from == nil || from(commit.After)) && !yield(commit, err) {
				return
			}
		}
	}
}

// commits yields the runs on a subject from one sequence number to another,
// and passes over messages that are no runs.
func (b *Bus) commits(ctx context.Context, subject string, first, last uint64) iter.Seq2[Commit, error] {
	return func(yield func(Commit, error) bool) {
		for seq := first; seq <= last; {
			msg, err := b.get(ctx, ChainedStream, getRequest{Seq: seq, NextFor: subject})
			if errors.Is(err, ErrNotFound) || err == nil && msg.Seq > last {
				return
			}
			var commit Commit
			if err == nil {
				commit, err = parseCommit(b.Deployment().Partitions, msg)
			}
			if !errors.Is(err, wire.ErrMalformed) && (!yield(commit, err) || err != nil) {
				return
			}
			seq = msg.Seq + 1
		}
	}
}

// search bisects for the lowest sequence number, up to high, from which the
// messages on filter satisfy reached.
func (b *Bus) search(ctx context.Context, filter string, high uint64, reached func(stored) bool) (uint64, error) {
	// The first look is at the oldest message, which often settles it.
	for low, middle := uint64(1), uint64(1); low < high; middle = low + (high-low)/2 {
		msg, err := b.get(ctx, ChainedStream, getRequest{Seq: middle, NextFor: filter})
		switch {
		case errors.Is(err, ErrNotFound) || err == nil && (msg.Seq >= high || reached(msg)):
			high = middle
		case err != nil:
			return 0, err
		default:
			low = msg.Seq + 1
		}
	}
	return high, nil
}

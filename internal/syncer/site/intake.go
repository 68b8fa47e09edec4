package site

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/history"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/logsync"
)

const (
	// Logs are committed side by side, since each commit waits for the disk.
	parallelCommits = 8
	// maxQuoted is how much of a conflicting line its notice keeps.
	maxQuoted = 2 << 10
)

// Reasons why an event from a peer is not chained.
var (
	ErrConflict  = errors.New("conflict")
	ErrForbidden = errors.New("forbidden")
	ErrLimit     = errors.New("over a limit")
)

// Intake chains the events of one request, a batch at a time.
type Intake struct {
	site    *Site
	from    string
	pending map[events.Log]*offers
	size    int

	mu sync.Mutex
	// Added counts the events that were new.
	Added uint64
	// Problems holds why other events are not chained.
	Problems Problems
}

// offers are the waiting events of one log.
type offers struct {
	// firsts holds each seq's first encoding, and repeats the encodings of seqs that came again.
	firsts, repeats []byte
	seqs            map[uint64]bool
}

// Intake starts taking events from the named peer or credential.
func (s *Site) Intake(from string) *Intake {
	return &Intake{site: s, from: from, pending: map[events.Log]*offers{}}
}

// Reject notes an event that cannot be offered at all.
func (in *Intake) Reject(reason error) { in.refuse(1, reason) }

func (in *Intake) refuse(count uint64, reason error) {
	in.site.metrics.refused.Add(float64(count))
	in.mu.Lock()
	defer in.mu.Unlock()
	in.Problems.Add(reason)
}

// Add takes an event. It is chained by the next Flush at the latest.
func (in *Intake) Add(ctx context.Context, event *events.Event) error {
	if event.Host == NoticeHost {
		in.Reject(errReserved)
		return nil
	}
	log := event.Log()
	o := in.pending[log]
	if o == nil {
		o, log.Host = &offers{seqs: map[uint64]bool{}}, strings.Clone(log.Host)
	}
	target := &o.firsts
	if o.seqs[event.Seq] {
		target = &o.repeats
	}
	encoded, err := event.Append(*target)
	if err != nil {
		in.Reject(fmt.Errorf("%w: event %d of %v: %w", logsync.ErrBadLine, event.Seq, log, err))
		return nil
	}
	if len(o.seqs) == 0 {
		in.pending[log] = o
	}
	in.size += len(encoded) - len(*target)
	*target, o.seqs[event.Seq] = encoded, true
	if in.size < bus.BatchTarget {
		return nil
	}
	return in.Flush(ctx)
}

var errReserved = fmt.Errorf("%w: the host %q is the syncer's own", ErrForbidden, NoticeHost)

// Flush returns once every event so far is chained or among the Problems.
func (in *Intake) Flush(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelCommits)
	for _, log := range slices.SortedFunc(maps.Keys(in.pending), events.Log.Compare) {
		o := in.pending[log]
		group.Go(func() error { return in.commit(ctx, log, o) })
	}
	clear(in.pending)
	in.size = 0
	return group.Wait()
}

func (in *Intake) commit(ctx context.Context, log events.Log, o *offers) error {
	receipt, err := in.site.Bus.Submit(ctx, bus.Submission{Kind: chain.Pushed, Batch: events.Pack(log, len(o.seqs), o.firsts)})
	if err != nil {
		return err
	}
	// A crash here leaves the events chained and the peer unanswered. It sends
	// them again, and any conflict is found then.
	added := receipt.Added.Count()
	in.site.metrics.added.Add(float64(added))
	in.mu.Lock()
	in.Added += added
	in.mu.Unlock()
	if added == uint64(len(o.seqs)) && len(o.repeats) == 0 {
		return nil
	}
	held, err := in.site.Of(ctx, log)
	if err != nil {
		return err
	}
	offered, refused, err := o.unsettled(receipt.Added, held.Seqs)
	if err != nil {
		return err
	}
	if len(refused) > 0 {
		in.refuse(refused.Count(), refusal(receipt, held.Tip, refused))
	}
	return in.compare(ctx, log, offered, held.Readable)
}

// unsettled returns the encodings that may differ from a chained event, by seq,
// and the seqs that are not chained.
func (o *offers) unsettled(added, chained events.RangeSet) (offered map[uint64][]string, refused events.RangeSet, err error) {
	offered = map[uint64][]string{}
	var event events.Event
	for rest := string(o.firsts) + string(o.repeats); rest != ""; {
		n, err := event.Decode(rest)
		if err != nil {
			return nil, nil, err
		}
		if again := len(rest) <= len(o.repeats); !chained.Contains(event.Seq) {
			refused.Add(event.Seq)
		} else if again || !added.Contains(event.Seq) {
			offered[event.Seq] = append(offered[event.Seq], rest[:n])
		}
		rest = rest[n:]
	}
	return offered, refused, nil
}

func refusal(receipt bus.Receipt, tip bus.Tip, seqs events.RangeSet) error {
	switch receipt.Refused {
	case bus.RefusedKind:
		return fmt.Errorf("%w: events %.80s of %v: the log is %v here, so peers cannot add events to it", ErrForbidden, seqs, tip.Log, tip.Kind)
	case bus.RefusedRanges:
		return fmt.Errorf("%w: events %.80s of %v: a log has at most %d ranges; send the events between them first", ErrLimit, seqs, tip.Log, events.MaxRanges)
	default:
		return fmt.Errorf("events %.80s of %v were refused: %s", seqs, tip.Log, receipt.Detail)
	}
}

// compare finds the conflicts among events whose seq was chained already. One
// whose first copy can no longer be read counts as a repeat.
func (in *Intake) compare(ctx context.Context, log events.Log, offered map[uint64][]string, readable events.RangeSet) error {
	var seqs events.RangeSet
	repeats := 0
	for _, seq := range slices.Sorted(maps.Keys(offered)) {
		seqs.Add(seq)
		repeats += len(offered[seq])
	}
	var conflicts []notice
	var theirs events.Event
	err := in.site.Events(ctx, log, seqs.Intersect(readable), func(ours *events.Event) error {
		for _, body := range offered[ours.Seq] {
			if _, err := theirs.Decode(body); err != nil {
				return err
			}
			if logsync.SameLine(ours, &theirs) {
				continue
			}
			problem := fmt.Errorf("%w: event %d of %v is held with other content, which stays", ErrConflict, ours.Seq, log)
			in.Reject(problem)
			line := logsync.AppendEvent(nil, &theirs)
			conflicts = append(conflicts, newNotice(ActionConflict, events.Denied, in.from, log, problem.Error(),
				[]events.Field{number("LOG_SEQ", ours.Seq), {Name: "OFFERED_DIGEST", Value: codec.Hash(events.Digest(body)).String()}},
				events.Field{Name: "OFFERED_LINE", Value: string(line[:min(len(line), maxQuoted)])}))
		}
		return nil
	})
	if errors.Is(err, history.ErrGone) {
		// Nothing is gone for the sender: sent again, these events count as repeats.
		return errors.New("the stream was trimmed while repeated events were compared: send them again")
	} else if err != nil {
		return fmt.Errorf("compare repeated events: %w", err)
	}
	in.site.metrics.repeated.Add(float64(repeats - len(conflicts)))
	in.site.metrics.conflicts.Add(float64(len(conflicts)))
	return in.site.record(ctx, conflicts...)
}

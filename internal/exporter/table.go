package exporter

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/warehouse"
)

const (
	// maxInsertSize bounds the events of one insert, and so the exporter's memory.
	maxInsertSize = 48 << 20
	// Each record costs about this much beside its body.
	recordOverhead = 200
	insertTimeout  = 2 * time.Minute
	idleWait       = time.Second
)

// table is the ClickHouse sink.
//
// An insert cannot be called back, so before each one its range of messages and
// a token go into the roster. Whoever has those partitions next repeats exactly
// that insert, and ClickHouse keeps only one of the two.
type table struct {
	*exporter
	metrics *tableMetrics
	db      *warehouse.DB
	writer  *warehouse.Writer
}

func newTable(e *exporter) *table {
	return &table{exporter: e, metrics: newTableMetrics(e.env.Metrics)}
}

func (t *table) run(ctx context.Context, replica string, ready func(error)) (fatal error) {
	// A replica that cannot reach ClickHouse takes no partitions from those that can.
	err := retry.Until(ctx, t.log, "connecting to ClickHouse", func() (err error) {
		if t.db, err = warehouse.Open(ctx, t.settings.ClickHouse); errors.Is(err, warehouse.ErrSettings) {
			fatal = err
			return nil
		}
		if err != nil {
			ready(err)
		}
		return err
	})
	if err != nil || fatal != nil {
		return fatal
	}
	defer t.db.Close()
	t.writer = t.db.NewWriter()
	group.NewMember(t.bus, bus.SinkClickHouse, replica, t.log).Run(ctx, ready, t.work)
	return nil
}

func (t *table) work(ctx context.Context, term *group.Term) error {
	defer t.metrics.sink.Working(term)()
	if err := t.db.Migrate(ctx); err != nil {
		return err
	}
	finishing, cancel := retry.Linger(ctx, group.WindDown)
	defer cancel()
	roster, err := t.repeatIntents(ctx, term)
	if err != nil {
		return err
	}
	feed, err := term.OpenFeed(ctx, term.Partitions, term.Positions(roster), t.metrics.sink, t.settings.Spans)
	if err != nil {
		return err
	}
	defer feed.Close()
	term.Ready(nil)
	for ctx.Err() == nil {
		from := feed.Position
		spans, err := t.gather(ctx, feed)
		if err != nil {
			return err
		} else if feed.Position == from {
			continue
		}
		intent := group.Intent{Token: rand.Text(), Partitions: term.Partitions, From: term.Positions(roster), To: feed.Position}
		if roster, err = t.insert(finishing, term, intent, spans); err != nil {
			return err
		}
	}
	return nil
}

// gather reads until the first message has waited long enough. While more is
// pending it reads on, since large inserts are what catches up.
func (t *table) gather(ctx context.Context, feed *group.Feed) (spans []chain.Span, err error) {
	from, size := feed.Position, 0
	item, err := feed.Next(ctx, idleWait)
	for due := time.Now().Add(t.settings.InsertDelay); err == nil && feed.Position != from; {
		if item != nil {
			spans, size = append(spans, item.Span), size+item.Batch.Size+item.Batch.Count*recordOverhead
		}
		wait := time.Until(due)
		if feed.Pending > 0 {
			wait += t.settings.InsertDelay
		}
		if wait <= 0 || size >= maxInsertSize || ctx.Err() != nil {
			break
		}
		item, err = feed.Next(ctx, wait)
	}
	return spans, err
}

// insert stores the intent, carries it out and settles it.
func (t *table) insert(ctx context.Context, term *group.Term, intent group.Intent, spans []chain.Span) (group.Roster, error) {
	if len(spans) > 0 {
		ctx, cancel := context.WithTimeout(ctx, insertTimeout)
		defer cancel()
		// The ticket is older than the proof of ownership that follows, so a
		// replica that is paused in between cannot use it for long.
		issued, err := t.db.Now(ctx)
		if err != nil {
			return group.Roster{}, err
		}
		if _, err := term.Update(ctx, func(r *group.Roster) { r.Intend(intent) }); err != nil {
			return group.Roster{}, err
		}
		// A crash from here on leaves the intent for the next owner.
		started := time.Now()
		rows, err := t.writer.Insert(ctx, warehouse.Ticket{Token: intent.Token, Issued: issued}, spans)
		if err != nil {
			t.metrics.failures.Inc()
			return group.Roster{}, err
		}
		t.metrics.sink.Events.Add(float64(rows))
		t.metrics.duration.Observe(time.Since(started).Seconds())
	}
	return term.Update(ctx, func(r *group.Roster) { r.Settle(intent) })
}

// repeatIntents finishes the inserts that earlier owners may have left under way.
func (t *table) repeatIntents(ctx context.Context, term *group.Term) (group.Roster, error) {
	// What the writer learns about other replicas' logs would go stale.
	defer t.writer.Forget()
	roster := term.Start
	for _, intent := range term.Start.Intents {
		if !slices.ContainsFunc(intent.Partitions, func(p int) bool { return slices.Contains(term.Partitions, p) }) {
			continue
		}
		t.writer.Forget()
		spans, err := t.reread(ctx, term, intent)
		if err == nil {
			roster, err = t.insert(ctx, term, intent, spans)
		}
		if err != nil {
			return roster, fmt.Errorf("repeat an unfinished insert: %w", err)
		}
	}
	return roster, nil
}

func (t *table) reread(ctx context.Context, term *group.Term, intent group.Intent) (spans []chain.Span, err error) {
	feed, err := term.OpenFeed(ctx, intent.Partitions, intent.From, t.metrics.sink, t.settings.Spans)
	if err != nil {
		return nil, err
	}
	defer feed.Close()
	for feed.Position.Seq < intent.To.Seq {
		before := feed.Position
		item, err := feed.Next(ctx, 5*idleWait)
		switch {
		case err != nil:
			return nil, err
		case feed.Position == before:
			// Another replica may have settled the intent, and its messages are gone.
			return nil, errors.Join(errors.New("its messages did not come"), ctx.Err())
		case item != nil && item.Position.Seq <= intent.To.Seq:
			spans = append(spans, item.Span)
		}
	}
	return spans, nil
}

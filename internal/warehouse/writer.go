package warehouse

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

// TicketLifetime is how long after its issue the server accepts a ticket. It is
// the table's constraint ticket_is_fresh.
const TicketLifetime = 5 * time.Minute

// ErrTicketExpired means that the server refused a ticket as too old. Renew its
// Issued, keep its Token, and insert again.
var ErrTicketExpired = errors.New("the insert's ticket has expired")

// Ticket names one insert, across all attempts at it by any process.
type Ticket struct {
	// Token is the same for the same spans, and is never used for others. If an
	// earlier attempt may have used it, call Forget before Insert.
	Token string
	// Issued is a time from DB.Now.
	Issued time.Time
}

const (
	// maxCachedLogs bounds a writer's memory to some tens of megabytes.
	maxCachedLogs = 200_000
	// maxRounds bounds the tokens that one ticket spends; see Writer.insert.
	maxRounds = 8
	// ttlMargin covers the time between asking for the clock and a TTL merge.
	ttlMargin = time.Minute
)

// Writer inserts records, each once. It is not safe for concurrent use.
type Writer struct {
	db     *DB
	held   map[events.Log]*holding
	engine engineClause
	event  events.Event
	spare  *block
}

// NewWriter returns a writer that knows nothing of the table yet.
func (db *DB) NewWriter() *Writer { return &Writer{db: db, held: make(map[events.Log]*holding)} }

// Forget drops what the writer knows of the table. Call it whenever another
// process may have inserted for the same logs, or tried to.
func (w *Writer) Forget() { clear(w.held) }

// Insert adds the records that the table lacks, and returns their number. They
// are synced to disk when it returns nil.
//
// After an error, or if the outcome is unknown, any process may insert the same
// spans with the same Token, even while the first attempt is still under way,
// and each record ends up in the table once. Attempts at the same time may each
// count the same rows.
func (w *Writer) Insert(ctx context.Context, ticket Ticket, spans []chain.Span) (rows int, err error) {
	if ticket.Token == "" || ticket.Issued.IsZero() {
		return 0, errors.New("insert: the ticket needs a token and a time of issue")
	}
	// Rows in the table's order spare the server a sort.
	spans = slices.DeleteFunc(slices.Clone(spans), func(s chain.Span) bool { return len(s.Records) == 0 })
	slices.SortFunc(spans, func(a, b chain.Span) int {
		return cmp.Or(a.Log.Compare(b.Log), cmp.Compare(a.Records[0].ID, b.Records[0].ID))
	})
	if len(w.held) > maxCachedLogs {
		w.Forget()
	}
	if rows, err = w.insert(ctx, ticket, spans); err == nil {
		return rows, nil
	}
	w.Forget()
	if hasCode(err, codeViolatedConstraint) && w.expired(ctx, ticket) {
		err = ErrTicketExpired
	}
	return 0, fmt.Errorf("insert into audit.events: %w", err)
}

// expired tells the table's own constraint from one that a user has added.
func (w *Writer) expired(ctx context.Context, ticket Ticket) bool {
	w.db.doubtClock()
	now, err := w.db.Now(ctx)
	return err == nil && now.Sub(ticket.Issued) >= TicketLifetime
}

// insert checks its work whenever it had to ask the table, as every retry has.
// An unreplicated table notes a token before it stores the rows, so a server
// that died in between takes the retry for a repeat. Rows that are still missing
// go again under the next round's token, on which all attempts agree.
func (w *Writer) insert(ctx context.Context, ticket Ticket, spans []chain.Span) (int, error) {
	asked, err := w.learn(ctx, spans)
	if err != nil {
		return 0, err
	}
	rows, err := w.sendMissing(ctx, ticket, 0, spans, 0)
	if err != nil || rows == 0 || len(asked) == 0 || w.engine.replicated() {
		return rows, err
	}
	oldest, err := w.oldestKept(ctx)
	if err != nil {
		return 0, err
	}
	for round := 1; round < maxRounds; round++ {
		for log := range asked {
			delete(w.held, log)
		}
		if _, err := w.learn(ctx, spans); err != nil {
			return 0, err
		}
		if missing, err := w.sendMissing(ctx, ticket, round, spans, oldest); err != nil || missing == 0 {
			return rows, err
		}
	}
	return 0, errors.New("the server accepts rows but does not show them: check the table's TTL and row policies")
}

// oldestKept returns the event time before which the TTL may already have removed a row.
func (w *Writer) oldestKept(ctx context.Context) (int64, error) {
	ttl, err := w.engine.ttl()
	if errors.Is(err, ErrForeignTTL) {
		// Whatever it is, it hardly removes the last day's rows.
		ttl = day
	} else if ttl == 0 {
		return 0, err
	}
	now, err := w.db.Now(ctx)
	return now.Add(ttlMargin - ttl).UnixNano(), err
}

// learn asks the table about the spans, which are sorted, unless it knows enough.
// It returns the logs that it asked about, each with its first id.
func (w *Writer) learn(ctx context.Context, spans []chain.Span) (from map[events.Log]uint64, err error) {
	from = make(map[events.Log]uint64)
	for _, span := range spans {
		first := span.Records[0].ID
		if _, listed := from[span.Log]; !listed && (w.held[span.Log] == nil || first < w.held[span.Log].from) {
			from[span.Log] = first
		}
	}
	if len(from) == 0 {
		return nil, nil
	}
	if w.engine, err = w.db.engineClause(ctx); err != nil {
		return nil, err
	}
	if w.engine.replicated() {
		// This replica may not have fetched what another has taken.
		if err := w.db.conn.Exec(ctx, "SYSTEM SYNC REPLICA audit.events LIGHTWEIGHT"); err != nil {
			return nil, fmt.Errorf("wait for replication: %w", err)
		}
	}
	found, err := w.db.holdings(ctx, from)
	maps.Copy(w.held, found)
	return from, err
}

// sendMissing sends the records that are not held, except events before oldest.
func (w *Writer) sendMissing(ctx context.Context, ticket Ticket, round int, spans []chain.Span, oldest int64) (rows int, err error) {
	blocks, err := w.encode(ticket, spans, oldest)
	if err != nil {
		return 0, err
	}
	for _, name := range slices.Sorted(maps.Keys(blocks)) {
		b := blocks[name]
		// A crash here leaves whole months, which the retry finds in the table.
		if err := w.db.send(ctx, b, fmt.Sprintf("%s/%d/%d", ticket.Token, name, round), w.engine.replicated()); err != nil {
			return 0, err
		}
		rows += b.rows
		// Only now is it certain that the driver has finished with the block.
		b.reset()
		w.spare = b
	}
	return rows, nil
}

// encode puts missing records into a block for each month, and notes them as held.
func (w *Writer) encode(ticket Ticket, spans []chain.Span, oldest int64) (map[int]*block, error) {
	blocks := make(map[int]*block)
	var current month
	var b *block
	for _, span := range spans {
		held := w.held[span.Log]
		for i := range span.Records {
			record := &span.Records[i]
			if held.ids.Contains(record.ID + 1) {
				continue
			}
			held.ids.Add(record.ID + 1)
			if _, err := w.event.Decode(record.Body); err != nil {
				return nil, fmt.Errorf("record %d of log %v: %w", record.ID, span.Log, err)
			} else if w.event.Log() != span.Log {
				return nil, fmt.Errorf("record %d of log %v: %w: it is of log %v", record.ID, span.Log, events.ErrInvalid, w.event.Log())
			}
			if w.event.Time < oldest {
				continue
			}
			if !current.holds(w.event.Time) {
				current = monthOf(w.event.Time)
				if b = blocks[current.name]; b == nil {
					if b, w.spare = cmp.Or(w.spare, new(block)), nil; len(blocks) == 0 {
						// The values are most of the bodies. Growing by steps would copy them many times.
						b.fieldValues = slices.Grow(b.fieldValues, bodySize(spans))
					}
					blocks[current.name] = b
				}
			}
			b.add(record, &w.event, ticket.Issued)
		}
	}
	return blocks, nil
}

func bodySize(spans []chain.Span) (size int) {
	for _, span := range spans {
		for i := range span.Records {
			size += len(span.Records[i].Body)
		}
	}
	return size
}

package warehouse

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"iter"
	"strings"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/auditline/auditline/internal/sqltext"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

// LogSummary says how much of a log the table holds.
type LogSummary struct {
	Log                   events.Log
	Rows, FirstID, LastID uint64
}

// Logs lists the logs that have rows, in the order of events.Log.Compare.
func (db *DB) Logs(ctx context.Context) ([]LogSummary, error) {
	var logs []LogSummary
	const query = "SELECT host, log_id, count(), min(id), max(id) FROM audit.events GROUP BY host, log_id ORDER BY host, log_id"
	err := db.each(ctx, query, func(row driver.Rows) error {
		var s LogSummary
		err := row.Scan(&s.Log.Host, &s.Log.ID, &s.Rows, &s.FirstID, &s.LastID)
		logs = append(logs, s)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("list logs of audit.events: %w", err)
	}
	return logs, nil
}

// Row is what one row claims. Nothing in it has been checked against a chain.
type Row struct {
	// Event is rebuilt from the columns that queries see. If they were changed
	// it may be invalid, and then its Append fails.
	Event          events.Event
	ID, Timestamp  uint64
	Hash, PrevHash codec.Hash
	// Disagree names the columns that the rest of the row proves wrong: message
	// or correlation_id unlike the fields, or a hash that is not lower-case hex.
	Disagree []string
}

// Rows streams one log's rows in id order. The Row is reused between steps.
func (db *DB) Rows(ctx context.Context, log events.Log) iter.Seq2[*Row, error] {
	return db.rows(ctx, fmt.Sprintf("host = %s AND log_id = %d", sqltext.Quote(log.Host), log.ID))
}

// AllRows is Rows for every log, in the order of Logs, with one query.
func (db *DB) AllRows(ctx context.Context) iter.Seq2[*Row, error] { return db.rows(ctx, "true") }

const rowsQuery = `SELECT host, log_id, id, seq, toUnixTimestamp64Nano(time), type, actor, action, target, toString(outcome),
	formatRow('RowBinary', CAST(fields, 'Map(String, String)')), timestamp, message, correlation_id, hash, prev_hash
FROM audit.events WHERE %s ORDER BY host, log_id, id SETTINGS max_block_size = 4096`

var errEnough = errors.New("the caller has stopped")

func (db *DB) rows(ctx context.Context, condition string) iter.Seq2[*Row, error] {
	return func(yield func(*Row, error) bool) {
		var row Row
		err := db.each(ctx, fmt.Sprintf(rowsQuery, condition), func(source driver.Rows) error {
			if err := row.scan(source); err != nil {
				return err
			}
			if !yield(&row, nil) {
				return errEnough
			}
			return nil
		})
		if err != nil && !errors.Is(err, errEnough) {
			yield(nil, fmt.Errorf("read audit.events: %w", err))
		}
	}
}

func (r *Row) scan(source driver.Rows) error {
	var outcome, message, correlationID, hash, prevHash, fields string
	e := &r.Event
	err := source.Scan(&e.Host, &e.LogID, &r.ID, &e.Seq, &e.Time, &e.Type, &e.Actor, &e.Action, &e.Target, &outcome,
		&fields, &r.Timestamp, &message, &correlationID, &hash, &prevHash)
	if err != nil {
		return err
	}
	if e.Fields, err = appendFields(e.Fields[:0], fields); err != nil {
		return err
	}
	r.Disagree = r.Disagree[:0]
	check := func(column string, agrees bool) {
		if !agrees {
			r.Disagree = append(r.Disagree, column)
		}
	}
	// The name is what queries see, whatever number the type now gives it.
	e.Outcome, err = events.ParseOutcome(outcome)
	check("outcome", err == nil && e.Outcome.String() == outcome)
	wantedMessage, wantedCorrelationID := derived(e)
	check("message", message == wantedMessage)
	check("correlation_id", correlationID == wantedCorrelationID)
	check("hash", parseHash(&r.Hash, hash))
	check("prev_hash", parseHash(&r.PrevHash, prevHash))
	return nil
}

var errFields = errors.New("the server sent a malformed fields column")

// appendFields reads a map in RowBinary, since the driver's maps keep neither order nor repeats.
func appendFields(dst []events.Field, src string) ([]events.Field, error) {
	ok := true
	length := func() int {
		n, size := binary.Uvarint([]byte(src[:min(len(src), binary.MaxVarintLen64)]))
		if ok = ok && size > 0 && n <= uint64(len(src)-size); !ok {
			return 0
		}
		src = src[size:]
		return int(n)
	}
	text := func() (text string) {
		n := length()
		text, src = src[:n], src[n:]
		return text
	}
	for count := length(); count > 0 && ok; count-- {
		dst = append(dst, events.Field{Name: text(), Value: text()})
	}
	if !ok || src != "" {
		return nil, errFields
	}
	return dst, nil
}

func parseHash(hash *codec.Hash, text string) bool {
	*hash = codec.Hash{}
	if len(text) != hex.EncodedLen(len(hash)) {
		return false
	}
	_, err := hex.Decode(hash[:], []byte(text))
	return err == nil && strings.ToLower(text) == text
}

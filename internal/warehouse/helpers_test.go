package warehouse

import (
	"crypto/rand"
	"fmt"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/embeddeddb"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/pkg/events"
)

var noon = time.Date(2026, 3, 14, 12, 0, 0, 0, time.UTC)

// fixture is an engine with the schema in it.
type fixture struct {
	*DB
	t      testing.TB
	server *embeddeddb.Server
}

func open(t testing.TB, settings Settings) *DB {
	t.Helper()
	db, err := Open(t.Context(), settings)
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return db
}

func setUp(t testing.TB, options ...string) fixture {
	t.Helper()
	server := clickhouse.Start(t, options...)
	f := fixture{DB: open(t, Settings{DSN: server.DSN()}), t: t, server: server}
	must(t, f.Migrate(t.Context()))
	return f
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (f fixture) sql(statement string) string {
	f.t.Helper()
	return clickhouse.Query(f.t, f.server.DSN(), statement)
}

func (f fixture) expect(query, want string) {
	f.t.Helper()
	if got := f.sql(query); got != want {
		f.t.Errorf("%s\ngot:\n%s\nwant:\n%s", query, got, want)
	}
}

// expectOnce checks that the table has n rows, all different.
func (f fixture) expectOnce(n int) {
	f.t.Helper()
	f.expect("SELECT count(), uniqExact(host, log_id, id) FROM audit.events", fmt.Sprintf("%d\t%[1]d", n))
}

func (f fixture) ticket() Ticket {
	f.t.Helper()
	now, err := f.Now(f.t.Context())
	must(f.t, err)
	return Ticket{Token: rand.Text(), Issued: now}
}

func (f fixture) insert(w *Writer, wantRows int, spans ...chain.Span) {
	f.t.Helper()
	if rows, err := w.Insert(f.t.Context(), f.ticket(), spans); err != nil || rows != wantRows {
		f.t.Fatalf("inserted %d rows, error %v; want %d", rows, err, wantRows)
	}
}

// link chains events as a whole log. It numbers those that have no seq.
func link(t testing.TB, log events.Log, list ...events.Event) chain.Span {
	t.Helper()
	span := chain.Span{Log: log}
	var end chain.Link
	for i, event := range list {
		event.Host, event.LogID = log.Host, log.ID
		if event.Seq == 0 {
			event.Seq = uint64(i + 1)
		}
		events.SortFields(event.Fields)
		body, err := event.Append(nil)
		must(t, err)
		span.Records = append(span.Records, end.Add(&event, string(body)))
	}
	return span
}

// series returns a log of n events that start at noon.
func series(t testing.TB, host string, n int, step time.Duration) chain.Span {
	t.Helper()
	list := make([]events.Event, n)
	for i := range list {
		list[i] = events.Event{Time: noon.Add(time.Duration(i) * step).UnixNano(), Action: "log", Fields: fields("MESSAGE", fmt.Sprint(i))}
	}
	return link(t, events.Log{Host: host, ID: 1}, list...)
}

func part(span chain.Span, from, to int) chain.Span {
	return chain.Span{Log: span.Log, Records: span.Records[from:to]}
}

func fields(pairs ...string) (list []events.Field) {
	for i := 0; i < len(pairs); i += 2 {
		list = append(list, events.Field{Name: pairs[i], Value: pairs[i+1]})
	}
	return list
}

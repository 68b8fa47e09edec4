package dbserver_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	driver "github.com/ClickHouse/clickhouse-go/v2"

	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func dial(t *testing.T, dsn stage.Secret) driver.Conn {
	t.Helper()
	options, err := driver.ParseDSN(string(dsn))
	must(t, err)
	conn, err := driver.Open(options)
	must(t, err)
	t.Cleanup(func() { must(t, conn.Close()) })
	return conn
}

func TestServer(t *testing.T) {
	dsn := clickhouse.Start(t).DSN()
	for _, method := range []string{"none", "lz4", "zstd", "gzip", "deflate", "br"} {
		t.Run("driver with "+method, func(t *testing.T) { roundTrip(t, dial(t, dsn+"?compress="+stage.Secret(method)), method) })
	}
	for name, test := range map[string]func(*testing.T, stage.Secret){
		"password": password, "settings": settings, "formats": formats, "endless": endless, "abandoned": abandoned,
	} {
		t.Run(name, func(t *testing.T) { test(t, dsn) })
	}
}

func roundTrip(t *testing.T, conn driver.Conn, table string) {
	ctx := t.Context()
	must(t, conn.Exec(ctx, "CREATE TABLE "+table+" (m Map(LowCardinality(String), String), t DateTime64(9)) ENGINE = Memory"))
	batch, err := conn.PrepareBatch(ctx, "INSERT INTO "+table)
	must(t, err)
	const value = "\x00\xff\t'\\"
	must(t, batch.Append(map[string]string{"k": value}, time.Unix(1, 2)))
	must(t, batch.Send())
	var m map[string]string
	var moment time.Time
	must(t, conn.QueryRow(ctx, "SELECT m, t FROM "+table+" WHERE m['k'] = {v:String}", driver.Named("v", value)).Scan(&m, &moment))
	if m["k"] != value || !moment.Equal(time.Unix(1, 2)) {
		t.Errorf("read %q, %v", m, moment)
	}
	rows, err := conn.Query(ctx, "SELECT number, throwIf(number = 50000) FROM numbers(60000) SETTINGS max_block_size = 10000")
	must(t, err)
	count := 0
	for rows.Next() {
		count++
	}
	if exception, ok := errors.AsType[*driver.Exception](rows.Err()); count == 0 || !ok || exception.Code != 395 {
		t.Errorf("a failure in mid-result: %d rows, error %v", count, rows.Err())
	}
}

func password(t *testing.T, dsn stage.Secret) {
	u, err := url.Parse(string(dsn))
	must(t, err)
	secret, _ := u.User.Password()
	for _, u.User = range []*url.Userinfo{nil, url.UserPassword("default", "wrong"), url.UserPassword("other", secret)} {
		if _, err := clickhouse.Try(stage.Secret(u.String()), "SELECT 1"); err == nil || !strings.Contains(err.Error(), "Code: 516") {
			t.Errorf("login as %v: %v", u.User, err)
		}
	}
	if u.Hostname() != "127.0.0.1" {
		t.Errorf("listens on %s", u.Host)
	}
}

func settings(t *testing.T, dsn stage.Secret) {
	const query = "SELECT getSetting('max_block_size'), currentDatabase()"
	usual := clickhouse.Query(t, dsn, query)
	if got := clickhouse.Query(t, dsn+"?max_block_size=7&database=system", query); got != "7\tsystem" {
		t.Errorf("got %q", got)
	}
	clickhouse.Query(t, dsn, "SET max_block_size = 8")
	if got := clickhouse.Query(t, dsn, query); got != usual {
		t.Errorf("a setting outlived its request: %q", got)
	}
	for suffix, statement := range map[stage.Secret]string{"?no_such_setting=1": query, "?database=absent": query, "?a=%zz": query, "": " ", "/": "SELECT 1; SELECT 2"} {
		if _, err := clickhouse.Try(dsn+suffix, statement); err == nil {
			t.Errorf("%s %q was accepted", string(suffix), statement)
		}
	}
	response, err := http.Get(string(dsn) + "?query=CREATE+DATABASE+by_get")
	must(t, err)
	defer response.Body.Close()
	if code := response.Header.Get("X-ClickHouse-Exception-Code"); code != "164" {
		t.Errorf("a change by GET gives code %q, want READONLY", code)
	}
}

func formats(t *testing.T, dsn stage.Secret) {
	clickhouse.Query(t, dsn, "CREATE TABLE inline (s String) ENGINE = Memory")
	clickhouse.Query(t, dsn, "INSERT INTO inline FORMAT CSV\na;b\n")
	const blocks = "SELECT number AS n FROM numbers(3) SETTINGS max_block_size = 1 FORMAT "
	for query, want := range map[string]string{
		blocks + "TSVWithNamesAndTypes": "n\nUInt64\n0\n1\n2", blocks + "CSVWithNames": "\"n\"\n0\n1\n2", "SELECT * FROM inline": "a;b",
	} {
		if got := clickhouse.Query(t, dsn, query); got != want {
			t.Errorf("%s gives %q, want %q", query, got, want)
		}
	}
}

// A result without an end can only be streamed, and must not hold up other queries.
func endless(t *testing.T, dsn stage.Secret) {
	response, err := http.Post(string(dsn), "", strings.NewReader("SELECT number FROM system.numbers"))
	must(t, err)
	defer response.Body.Close()
	_, err = io.CopyN(io.Discard, response.Body, 1<<20)
	must(t, err)
	if got := clickhouse.Query(t, dsn, "SELECT 2"); got != "2" {
		t.Errorf("got %q", got)
	}
}

func abandoned(t *testing.T, dsn stage.Secret) {
	running := func(want string) func() error {
		return func() error {
			if got := clickhouse.Query(t, dsn, "SELECT count() FROM system.processes WHERE query LIKE 'SELECT sum(sleep%'"); got != want {
				return fmt.Errorf("%s running", got)
			}
			return nil
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	conn, done := dial(t, dsn), make(chan error)
	go func() { done <- conn.Exec(ctx, "SELECT sum(sleep(0.01)) FROM system.numbers") }()
	testenv.Eventually(t, running("1"))
	cancel()
	if err := <-done; !errors.Is(err, context.Canceled) {
		t.Errorf("error %v", err)
	}
	testenv.Eventually(t, running("0"))
}

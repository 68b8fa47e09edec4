package warehouse

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

// relay returns a DSN that reaches the engine through intercept.
func (f fixture) relay(intercept func(w http.ResponseWriter, r *http.Request, engine http.Handler)) stage.Secret {
	target, err := url.Parse(string(f.server.DSN()))
	must(f.t, err)
	engine := httputil.NewSingleHostReverseProxy(target)
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { intercept(w, r, engine) }))
	f.t.Cleanup(front.Close)
	return stage.Secret(strings.Replace(target.String(), target.Host, front.Listener.Addr().String(), 1))
}

func isInsert(r *http.Request) bool { return strings.HasPrefix(r.URL.Query().Get("query"), "INSERT") }

func TestInsertLeavesOutWhatTheTableHolds(t *testing.T) {
	f := setUp(t)
	log := series(t, "web", 70_000, time.Second)
	f.insert(f.NewWriter(), 30, part(log, 10, 30), part(log, 20, 40), part(log, 10, 30), part(log, 0, 0))
	f.insert(f.NewWriter(), 10, part(log, 0, 15))
	w := f.NewWriter()
	f.insert(w, 70_000-100, part(log, 100, 70_000))
	f.insert(w, 60, part(log, 0, 200))
	f.insert(w, 0, log)
	f.expectOnce(70_000)

	f.sql("DELETE FROM audit.events WHERE id % 1000 = 7 OR id BETWEEN 65530 AND 65539")
	w.Forget()
	f.insert(w, 80, log)
	f.expectOnce(70_000)
}

func TestRandomOverlapsAreInsertedOnce(t *testing.T) {
	f := setUp(t)
	random := rand.New(rand.NewPCG(1, 2))
	var logs []chain.Span
	for i := range 40 {
		logs = append(logs, series(t, fmt.Sprint("host", i), 60, 17*time.Hour))
	}
	held := map[[2]int]bool{}
	w := f.NewWriter()
	for range 12 {
		if random.IntN(3) == 0 {
			w.Forget()
		}
		before := len(held)
		var spans []chain.Span
		for range 60 {
			log, from := random.IntN(len(logs)), random.IntN(55)
			to := from + 1 + random.IntN(5)
			spans = append(spans, part(logs[log], from, to))
			for id := from; id < to; id++ {
				held[[2]int{log, id}] = true
			}
		}
		f.insert(w, len(held)-before, spans...)
	}
	f.expectOnce(len(held))
}

func TestTenThousandLogsTakeOneInsertAndNoQuery(t *testing.T) {
	f := setUp(t)
	var inserts, queries atomic.Int32
	w := open(t, Settings{DSN: f.relay(func(w http.ResponseWriter, r *http.Request, engine http.Handler) {
		if isInsert(r) {
			inserts.Add(1)
		} else {
			queries.Add(1)
		}
		engine.ServeHTTP(w, r)
	})}).NewWriter()
	var first, second, whole []chain.Span
	for i := range 10_000 {
		log := series(t, fmt.Sprintf("it's host ?, {x:y} \\ \xff\x00 %d", i), 3, time.Second)
		first, second, whole = append(first, part(log, 0, 1)), append(second, part(log, 1, 2)), append(whole, part(log, i%3, 3))
	}
	queries.Store(0)
	f.insert(w, 10_000, first...)
	if inserts.Load() != 1 || queries.Swap(0) > 4 {
		t.Errorf("the first call made %d inserts, or more than 4 queries", inserts.Load())
	}
	f.insert(w, 10_000, second...)
	if inserts.Load() != 2 || queries.Load() != 0 {
		t.Errorf("after the second call: %d inserts and %d queries, want 2 and 0", inserts.Load(), queries.Load())
	}
	f.insert(f.NewWriter(), 10_000, whole...)
	f.expectOnce(30_000)
}

func TestInsertStillInFlight(t *testing.T) {
	// Another token shows that the token is what prevents the doubles.
	for suffix, want := range map[string]string{"": "90", "-other": "120"} {
		f := setUp(t)
		spans := []chain.Span{series(t, "web", 90, 14*time.Hour)}
		arrived, release := make(chan struct{}), make(chan struct{})
		var once sync.Once
		paused := open(t, Settings{DSN: f.relay(func(w http.ResponseWriter, r *http.Request, engine http.Handler) {
			if isInsert(r) && strings.Contains(r.URL.RawQuery, "202603") {
				once.Do(func() { close(arrived) })
				<-release
			} else if isInsert(r) {
				panic(http.ErrAbortHandler)
			}
			engine.ServeHTTP(w, r)
		})})
		ticket := f.ticket()
		done := make(chan struct{})
		go func() {
			defer close(done)
			_, _ = paused.NewWriter().Insert(t.Context(), ticket, spans)
		}()
		<-arrived
		_, err := f.NewWriter().Insert(t.Context(), Ticket{Token: ticket.Token + suffix, Issued: ticket.Issued}, spans)
		close(release)
		<-done
		must(t, err)
		f.expect("SELECT count() FROM audit.events", want)
	}
}

func TestRacingAttempts(t *testing.T) {
	f := setUp(t)
	log := series(t, "web", 1000, 5*time.Hour)
	for from := 0; from < 1000; from += 100 {
		ticket := f.ticket()
		var attempts sync.WaitGroup
		for range 4 {
			attempts.Go(func() {
				if _, err := f.NewWriter().Insert(t.Context(), ticket, []chain.Span{part(log, from, from+100)}); err != nil {
					t.Error(err)
				}
			})
		}
		attempts.Wait()
	}
	f.expectOnce(1000)
}

func TestLostReplyAndCutUpload(t *testing.T) {
	f := setUp(t)
	var inserts atomic.Int32
	w := open(t, Settings{DSN: f.relay(func(w http.ResponseWriter, r *http.Request, engine http.Handler) {
		if !isInsert(r) {
			engine.ServeHTTP(w, r)
			return
		}
		switch inserts.Add(1) {
		case 1:
			body, _ := io.ReadAll(r.Body)
			r.Body = io.NopCloser(bytes.NewReader(body[:len(body)-1]))
			engine.ServeHTTP(w, r)
		case 2:
			engine.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		default:
			engine.ServeHTTP(w, r)
		}
	})}).NewWriter()
	ticket, spans := f.ticket(), []chain.Span{series(t, "web", 90, 14*time.Hour)}
	for attempt, wantRows := range []int{0, 30, 90} {
		if _, err := w.Insert(t.Context(), ticket, spans); (err == nil) != (attempt == 2) {
			t.Fatalf("attempt %d: error %v", attempt, err)
		}
		f.expectOnce(wantRows)
	}
}

// A server that dies between noting a token and storing its rows remembers the
// token alone. A row of another log under that token leaves the same state.
func TestTokenRememberedWithoutItsRows(t *testing.T) {
	f := setUp(t)
	ticket := f.ticket()
	for _, host := range []string{"other", "web"} {
		_, err := f.NewWriter().Insert(t.Context(), ticket, []chain.Span{series(t, host, 5, time.Second)})
		must(t, err)
	}
	f.expectOnce(10)
}

func TestRowsAndTokensSurviveKills(t *testing.T) {
	f := setUp(t)
	log := series(t, "web", 6000, time.Second)
	w := f.NewWriter()
	var first Ticket
	for step := range 30 {
		ticket := f.ticket()
		if step == 0 {
			first = ticket
		}
		var killer sync.WaitGroup
		if pid := f.server.PID(); step%10 == 5 {
			killer.Go(func() {
				time.Sleep(time.Duration(step) * 200 * time.Microsecond)
				_ = syscall.Kill(pid, syscall.SIGKILL)
			})
		}
		testenv.Eventually(t, func() error {
			_, err := w.Insert(t.Context(), ticket, []chain.Span{part(log, step*200, step*200+200)})
			return err
		})
		killer.Wait()
	}
	f.expectOnce(6000)
	unaware := f.NewWriter()
	unaware.held[log.Log] = new(holding)
	_, err := unaware.Insert(t.Context(), first, []chain.Span{part(log, 0, 200)})
	must(t, err)
	f.expectOnce(6000)
}

func TestOldTicketIsRefusedByTheServer(t *testing.T) {
	f := setUp(t)
	spans := []chain.Span{series(t, "web", 5, time.Second)}
	w, ticket := f.NewWriter(), f.ticket()
	ticket.Issued = ticket.Issued.Add(-TicketLifetime - 2*time.Second)
	if _, err := w.Insert(t.Context(), ticket, spans); !errors.Is(err, ErrTicketExpired) {
		t.Fatalf("error %v, want ErrTicketExpired", err)
	}
	f.expectOnce(0)
	ticket.Issued = f.ticket().Issued.Add(-TicketLifetime / 2)
	_, err := w.Insert(t.Context(), ticket, spans)
	must(t, err)
	f.expectOnce(5)

	f.sql("INSERT INTO audit.events SELECT * FROM audit.events")
	f.expect("SELECT count() FROM audit.events", "10")
}

// The age is taken when the rows are written, not when the statement starts.
func TestTicketThatExpiresMidInsertIsRefused(t *testing.T) {
	f := setUp(t)
	ticket := f.ticket()
	ticket.Issued = ticket.Issued.Add(time.Second - TicketLifetime)
	slow := open(t, Settings{DSN: f.relay(func(w http.ResponseWriter, r *http.Request, engine http.Handler) {
		if isInsert(r) {
			r.Body = io.NopCloser(io.MultiReader(r.Body, endAt(ticket.Issued.Add(TicketLifetime+1100*time.Millisecond))))
		}
		engine.ServeHTTP(w, r)
	})})
	if _, err := slow.NewWriter().Insert(t.Context(), ticket, []chain.Span{series(t, "web", 5000, time.Second)}); !errors.Is(err, ErrTicketExpired) {
		t.Errorf("error %v, want ErrTicketExpired", err)
	}
	f.expectOnce(0)
}

// endAt is a reader that ends at a given time.
type endAt time.Time

func (e endAt) Read([]byte) (int, error) {
	time.Sleep(time.Until(time.Time(e)))
	return 0, io.EOF
}

func TestInsertRefusesBadInput(t *testing.T) {
	f := setUp(t)
	good := series(t, "web", 2, time.Second)
	w := f.NewWriter()
	for name, span := range map[string]chain.Span{
		"damaged body": {Log: good.Log, Records: []chain.Record{good.Records[0], {ID: 1, Body: "\x9b"}}},
		"another log":  {Log: events.Log{Host: "db", ID: 1}, Records: good.Records},
	} {
		if _, err := w.Insert(t.Context(), f.ticket(), []chain.Span{span}); !errors.Is(err, events.ErrInvalid) {
			t.Errorf("%s: error %v", name, err)
		}
	}
	if _, err := w.Insert(t.Context(), Ticket{}, []chain.Span{good}); err == nil {
		t.Error("an empty ticket was taken")
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := w.Insert(ended, f.ticket(), []chain.Span{good}); !errors.Is(err, context.Canceled) {
		t.Errorf("error %v after cancel", err)
	}
	f.insert(w, 2, good)
}

func TestNowFollowsTheServer(t *testing.T) {
	f := setUp(t)
	before := time.Now()
	f.clock.server, f.clock.local = noon, before.Add(-clockRefresh-time.Second)
	if now := f.ticket().Issued; now.Before(before.Truncate(time.Microsecond)) || now.After(time.Now()) {
		t.Errorf("Now is %v, and the server shares our clock, which was %v", now, before)
	}
}

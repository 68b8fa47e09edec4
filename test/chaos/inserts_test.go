package chaos

import (
	"bytes"
	"context"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"testing"
)

// insertTrap stands before ClickHouse, and can hold one insert in flight.
type insertTrap struct {
	t     *testing.T
	proxy *httputil.ReverseProxy

	mu    sync.Mutex
	armed *heldInsert
}

// heldInsert is an exporter's next insert. Its channels are closed in this order.
type heldInsert struct {
	from   *member
	ticket string
	// repeated means that another exporter is making the same insert.
	caught, repeated, released, answered chan struct{}
}

func newInsertTrap(t *testing.T, database string) *insertTrap {
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: database})
	proxy.Transport, proxy.ErrorLog = &http.Transport{DisableCompression: true}, log.New(io.Discard, "", 0)
	return &insertTrap{t: t, proxy: proxy}
}

// entrance returns the address for one exporter.
func (trap *insertTrap) entrance(from *member) string {
	listener := listen(trap.t)
	server := &http.Server{ErrorLog: trap.proxy.ErrorLog, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		trap.serve(from, w, r)
	})}
	go func() { _ = server.Serve(listener) }()
	trap.t.Cleanup(func() { _ = server.Close() })
	return listener.Addr().String()
}

func (trap *insertTrap) arm(from *member) *heldInsert {
	trap.mu.Lock()
	defer trap.mu.Unlock()
	trap.armed = &heldInsert{
		from: from, caught: make(chan struct{}), repeated: make(chan struct{}),
		released: make(chan struct{}), answered: make(chan struct{}),
	}
	return trap.armed
}

func (trap *insertTrap) release(held *heldInsert) {
	trap.mu.Lock()
	defer trap.mu.Unlock()
	trap.armed = nil
	close(held.released)
}

func (trap *insertTrap) serve(from *member, w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return
	}
	// A request that is on its way arrives, whatever becomes of its sender.
	ctx, cancel := context.WithCancel(context.WithoutCancel(r.Context()))
	defer cancel()
	r = r.WithContext(ctx)
	r.Body = io.NopCloser(bytes.NewReader(body))
	ticket, _, _ := strings.Cut(r.URL.Query().Get("insert_deduplication_token"), "/")
	if held := trap.match(from, ticket); held != nil {
		defer close(held.answered)
		<-held.released
	}
	trap.proxy.ServeHTTP(w, r)
}

func (trap *insertTrap) match(from *member, ticket string) *heldInsert {
	trap.mu.Lock()
	defer trap.mu.Unlock()
	switch held := trap.armed; {
	case held == nil || ticket == "":
	case held.ticket == "" && from == held.from:
		held.ticket = ticket
		close(held.caught)
		return held
	case held.ticket == ticket && from != held.from:
		trap.armed = nil
		close(held.repeated)
	}
	return nil
}

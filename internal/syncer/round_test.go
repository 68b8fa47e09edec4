package syncer

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer/access"
	"github.com/auditline/auditline/internal/syncer/peer"
	"github.com/auditline/auditline/internal/syncer/site"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/pkg/events"
)

// cable is an address that leads to a station, and can be moved or cut.
type cable struct {
	address string
	target  atomic.Pointer[station]
	// budget is how many more bytes pass, in both directions together.
	budget atomic.Int64
}

const intact = 1 << 60

func newCable(t *testing.T, to *station) *cable {
	listener := loopback(t)
	c := &cable{address: "http://" + listener.Addr().String()}
	c.target.Store(to)
	c.budget.Store(intact)
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", strings.TrimPrefix(c.target.Load().address, "http://"))
			if err != nil {
				_ = near.Close()
				continue
			}
			go c.carry(near, far)
			go c.carry(far, near)
		}
	}()
	return c
}

func (c *cable) carry(from, to net.Conn) {
	defer from.Close()
	defer to.Close()
	buffer := make([]byte, 1024)
	for {
		n, err := from.Read(buffer)
		if err != nil || c.budget.Add(-int64(n)) < 0 {
			return
		}
		if _, err := to.Write(buffer[:n]); err != nil {
			return
		}
	}
}

func TestThreeSitesConvergeThroughCutLinks(t *testing.T) {
	t.Parallel()
	syncsWith := func(peers string) func(*Settings) {
		return func(s *Settings) {
			s.Peers, s.PeerToken, s.Interval = stage.Secret(peers), testToken, 30*time.Millisecond
		}
	}
	relay := start(t)
	lower, upper := newCable(t, relay), newCable(t, relay)
	edge := start(t, syncsWith(lower.address+" push pull"))
	centre := start(t, syncsWith(upper.address+" pull push"))
	cables := []*cable{lower, upper}
	pushed, central := events.Log{Host: "gw", ID: 1}, events.Log{Host: "centre", ID: 1}
	for i := range 24 {
		// Each link is in turn whole, cut within a transfer, and dead.
		cables[i%2].budget.Store([]int64{intact, 3000, 0}[i/2%3])
		edge.Collect(t, edgeLog, journal(200*i, 200*i+199)...)
		edge.send(lines("gw", 100-i, 200+2*i))
		centre.Collect(t, central, journal(i, i)...)
	}
	if relay.sameAs(edge, edgeLog) == nil {
		t.Fatal("a dead link let everything through")
	}
	lower.budget.Store(intact)
	upper.budget.Store(intact)
	testenv.Eventually(t, func() error {
		return errors.Join(centre.sameAs(edge, edgeLog), centre.sameAs(edge, pushed), relay.sameAs(edge, edgeLog), edge.sameAs(centre, central))
	})
	for _, s := range []*station{edge, relay, centre} {
		if s.metric("diverged_logs") != 0 || s.notices(site.ActionDiverged) != 0 {
			t.Error("a false alarm")
		}
	}
}

func TestRingSettlesWithoutEcho(t *testing.T) {
	t.Parallel()
	a, b, c := start(t), start(t), start(t)
	a.Collect(t, edgeLog, journal(1, 10)...)
	a.moves(b.address, both, 10, 0)
	a.Collect(t, edgeLog, journal(11, 15)...)
	c.moves(a.address, both, 0, 15)
	// A relay that is behind is no shorter history.
	c.moves(b.address, Plan{Pull: true}, 0, 0)
	b.moves(c.address, both, 0, 5)
	a.Trim(t)
	for _, hop := range [][2]*station{{a, b}, {b, c}, {c, a}, {b, a}} {
		hop[0].moves(hop[1].address, both, 0, 0)
	}
	rig.Must(t, errors.Join(b.sameAs(a, edgeLog), c.sameAs(a, edgeLog)))
	b.expect("POST send", "edge,7,16,1,1\n", http.StatusForbidden, "mirrored")

	// The same log, pushed to two sites in different orders, is merged.
	a.send(lines("gw", 3, 1))
	b.send(lines("gw", 1, 2) + lines("other", 1))
	a.moves(b.address, Plan{Push: true, Pull: true, Hosts: access.Patterns{"g*"}}, 1, 1)
	a.moves(b.address, both, 0, 1)
	a.moves(b.address, both, 0, 0)
	b.get("receive?tid=gw", lines("gw", 1, 2, 3))
}

func TestInterruptedSyncResumes(t *testing.T) {
	t.Parallel()
	origin, witness := start(t), start(t)
	for i := range 6 {
		list := journal(0, 1999)
		for j := range list {
			list[j].Target = fmt.Sprintf("%x%200s", events.Digest(fmt.Sprint(i, j)), "")
		}
		origin.Collect(t, edgeLog, list...)
		if i == 2 {
			origin.Trim(t)
		}
	}
	bare := replica(t, origin.Rig, withoutArchive)
	if _, err := witness.sync(bare.address, both); err == nil || !strings.Contains(err.Error(), "records 0 to 5999") {
		t.Errorf("without the archive: %v", err)
	}
	link := newCable(t, origin)
	link.budget.Store(200_000)
	report, err := witness.sync(link.address, both)
	if err == nil || report.Pulled == 0 || report.Pulled == 12000 {
		t.Fatalf("over a cut link: %+v, %v", report, err)
	}
	link.budget.Store(intact)
	witness.moves(link.address, both, 0, 12000-report.Pulled)
	rig.Must(t, witness.sameAs(origin, edgeLog))
}

func TestWitnessCatchesARewrittenOrigin(t *testing.T) {
	t.Parallel()
	origin, witness := start(t), start(t)
	link := newCable(t, origin)
	edited, longer, shorter, editedAndShorter, deleted := edgeOf(1), edgeOf(2), edgeOf(3), edgeOf(4), edgeOf(5)
	for id := range uint64(5) {
		origin.Collect(t, edgeOf(id+1), journal(0, 39)...)
	}
	witness.moves(link.address, Plan{Pull: true}, 0, 200)
	witness.Trim(t)

	forger := start(t)
	forge := func(log events.Log, changed, last int) {
		list := journal(0, last)
		list[changed].Actor = "mallory"
		forger.Collect(t, log, list...)
	}
	forge(edited, 17, 39)
	forge(longer, 0, 50)
	forger.Collect(t, shorter, journal(0, 29)...)
	forge(editedAndShorter, 9, 19)
	forger.Collect(t, edgeOf(6), journal(0, 2)...)
	link.target.Store(forger)
	want := map[events.Log]string{
		edited: "first at record 17 (", longer: "first at record 0 (", editedAndShorter: "first at record 9 (", shorter: "record 30 is the first",
	}
	check := func(err error) {
		t.Helper()
		for log, place := range want {
			_, about, _ := strings.Cut(fmt.Sprint(err), "log "+log.String())
			if about, _, _ = strings.Cut(about, "\n"); !errors.Is(err, site.ErrDiverged) || !strings.Contains(about, place) {
				t.Errorf("%v: got %q, want %q", log, about, place)
			}
		}
		if notices, marks := witness.notices(site.ActionDiverged), witness.metric("diverged_logs"); notices != len(want) || int(marks) != len(want) {
			t.Errorf("%d notices and %v marks, want %d", notices, marks, len(want))
		}
	}
	_, err := forger.sync(witness.address, Plan{Push: true})
	check(err)
	want[deleted] = "record 0 is the first"
	for range 2 {
		_, err = witness.sync(link.address, Plan{Push: true, Pull: true})
		check(err)
	}
	for id := range uint64(5) {
		rig.Must(t, witness.sameAs(origin, edgeOf(id+1)))
	}
	rig.Must(t, witness.sameAs(forger, edgeOf(6)))

	rig.Must(t, witness.local().Acknowledge(t.Context(), witness.dial(link.address).String()))
	if got := witness.metric("diverged_logs"); got != 0 {
		t.Errorf("%v marks after they were acknowledged", got)
	}
}

func edgeOf(id uint64) events.Log { return events.Log{Host: "edge", ID: id} }

// A sender need not run our checks, so the receiver makes its own.
func TestPushedFramesAreChecked(t *testing.T) {
	t.Parallel()
	s := start(t)
	frame := func(log events.Log, before chain.Link, list []events.Event) peer.Frame {
		for i := range list {
			list[i].Host, list[i].LogID, list[i].Seq = log.Host, log.ID, before.Next+uint64(i)+1
		}
		batch, err := events.NewBatch(log, list)
		rig.Must(t, err)
		span, err := chain.Expand(before, batch)
		rig.Must(t, err)
		return peer.Frame{Before: before, After: span.Records[len(list)-1].After(), Batch: batch}
	}
	push := func(f peer.Frame, status int, want string) {
		t.Helper()
		code, _, got := s.do(fmt.Sprint("POST records?tid=edge&logid=", f.Batch.Log.ID), bytes.NewReader(f.Append(nil)), "Content-Type", peer.FramesType)
		if code != status || !strings.Contains(got, want) {
			t.Errorf("got %d %q, want %d %q", code, got, status, want)
		}
	}
	first := frame(edgeLog, chain.Link{}, journal(0, 4))
	push(frame(edgeLog, first.After, journal(5, 6)), http.StatusConflict, "gap")
	wrong := first
	wrong.After.Hash[0]++
	push(wrong, http.StatusBadRequest, "do not hash")
	push(first, http.StatusOK, "")
	push(frame(edgeLog, chain.Link{}, journal(0, 7)), http.StatusOK, "")
	push(first, http.StatusOK, "")
	push(frame(edgeLog, first.After, append(journal(5, 5), journal(0, 5)...)), http.StatusConflict, "first at record 6 (")
	s.get("query", "edge,7,1-8\n")

	s.Collect(t, edgeOf(8), journal(0, 1)...)
	push(frame(edgeOf(8), chain.Link{}, journal(0, 2)), http.StatusForbidden, "collected")
	if got := s.metric("divergences_total"); got != 1 {
		t.Errorf("%v divergences", got)
	}
}

// Without the Accept header, a syncer answers as ACE does.
func TestSyncWithAPeerThatHasOnlyLines(t *testing.T) {
	t.Parallel()
	s, far := start(t), start(t)
	target, err := url.Parse(far.address)
	rig.Must(t, err)
	plain := httptest.NewServer(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(target)
		r.Out.Header.Del("Accept")
	}})
	defer plain.Close()
	s.Collect(t, edgeLog, journal(1, 5)...)
	s.send(lines("gw", 1, 2, 9))
	far.send(lines("gw", 2, 4, 6))
	far.expect("POST sendids", "edge,7,3\n", http.StatusOK, "")
	if report, err := s.sync(plain.URL, both); err != nil || report != (Report{Logs: 2, Pushed: 5, Pulled: 2}) {
		t.Fatalf("got %+v, %v", report, err)
	}
	s.moves(plain.URL, both, 0, 0)
	s.get("receive?tid=gw", lines("gw", 1, 2, 4, 6, 9))
	far.get("query?actor=alice", "edge,7,3-5\n")
	far.get("query?tid=gw", "gw,1,1-2$k4$k6$k9\n")
}

func TestAFailureAfterTheFirstLinesCutsTheAnswer(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		a := newAnswer(w, r, time.Minute)
		a.out.zip = false
		_ = a.line(strings.Repeat("x", 4*answerBuffer))
		a.fail(http.StatusServiceUnavailable, errors.New("the broker went away"))
	}))
	defer server.Close()
	response, err := server.Client().Get(server.URL)
	rig.Must(t, err)
	defer response.Body.Close()
	if _, err := io.Copy(io.Discard, response.Body); err == nil {
		t.Error("a part passed for the whole")
	}
}

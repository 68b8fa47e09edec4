package syncer

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer/peer"
	"github.com/auditline/auditline/internal/syncer/site"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/pkg/events"
)

const testToken = "sesame"

var (
	edgeLog = events.Log{Host: "edge", ID: 7}
	both    = Plan{Push: true, Pull: true}
)

// station is one syncer of a real site.
type station struct {
	*rig.Rig
	t        testing.TB
	address  string
	token    string
	client   *http.Client
	registry *prometheus.Registry
}

func start(t testing.TB, adjust ...func(*Settings)) *station {
	return replica(t, rig.Start(t), adjust...)
}

func loopback(t testing.TB) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

func replica(t testing.TB, r *rig.Rig, adjust ...func(*Settings)) *station {
	settings := Settings{Settings: r.Settings, Listener: loopback(t), Token: testToken, Archives: []string{r.ArchiveDir}}
	for _, change := range adjust {
		change(&settings)
	}
	s := &station{
		Rig: r, t: t, address: "http://" + settings.Listener.Addr().String(), token: testToken,
		client: &http.Client{Transport: new(http.Transport)}, registry: prometheus.NewRegistry(),
	}
	rig.Run(t, settings, func(ctx context.Context, settings Settings, env stage.Env) error {
		env.Metrics = s.registry
		return Run(ctx, settings, env)
	}).AwaitReady(t)
	t.Cleanup(s.client.CloseIdleConnections)
	return s
}

func withoutArchive(s *Settings) { s.Archives = nil }

func (s *station) as(token string) *station {
	other := *s
	other.token = token
	return &other
}

// do makes a request such as "GET query?tid=a". Headers are names and values in turn.
func (s *station) do(request string, body io.Reader, headers ...string) (status int, header http.Header, text string) {
	s.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	r, err := http.NewRequestWithContext(s.t.Context(), method, s.address+"/auditlog/"+path, body)
	rig.Must(s.t, err)
	if s.token != "" {
		r.Header.Set("Authorization", "Bearer "+s.token)
	}
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	response, err := s.client.Do(r)
	rig.Must(s.t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	rig.Must(s.t, err)
	return response.StatusCode, response.Header, string(answer)
}

// expect checks an answer: the whole of a 200, and a part of any other.
func (s *station) expect(request, body string, status int, want string) {
	s.t.Helper()
	code, _, got := s.do(request, strings.NewReader(body))
	if code != status || status == http.StatusOK && got != want || !strings.Contains(got, want) {
		s.t.Errorf("%.200s: got %d %.600q, want %d %.600q", request, code, got, status, want)
	}
}

func (s *station) get(path, want string) {
	s.t.Helper()
	s.expect("GET "+path, "", http.StatusOK, want)
}

func (s *station) send(lines string) {
	s.t.Helper()
	s.expect("POST send", lines, http.StatusOK, "")
}

func (s *station) notices(action string) int {
	s.t.Helper()
	status, _, lines := s.do("GET receive?tid="+site.NoticeHost+"&action="+action, nil)
	if status != http.StatusOK {
		s.t.Fatal(lines)
	}
	return strings.Count(lines, "\n")
}

// metric sums a counter or gauge over its labels.
func (s *station) metric(name string) (sum float64) {
	families, err := s.registry.Gather()
	rig.Must(s.t, err)
	for _, family := range families {
		for _, m := range family.GetMetric() {
			if family.GetName() == "auditline_syncer_"+name {
				sum += m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
	}
	return sum
}

func (s *station) dial(address string) *peer.Peer {
	p, err := peer.Dial(peer.Config{URL: cmp.Or(address, s.address), Token: testToken})
	rig.Must(s.t, err)
	s.t.Cleanup(p.Close)
	return p
}

// local is the site as `auditline sync` sees it, apart from the running syncer.
func (s *station) local() *site.Site {
	return site.New(s.Bus, []string{s.ArchiveDir}, stage.Detached(rig.Logger(s.t)))
}

func (s *station) sync(address string, plan Plan) (Report, error) {
	return Sync(s.t.Context(), s.local(), s.dial(address), plan)
}

func (s *station) moves(address string, plan Plan, pushed, pulled uint64) {
	s.t.Helper()
	if report, err := s.sync(address, plan); err != nil || report.Pushed != pushed || report.Pulled != pulled {
		s.t.Fatalf("got %+v, %v; want %d pushed and %d pulled", report, err, pushed, pulled)
	}
}

// sameAs compares sizes, hashes, Merkle trees and seqs.
func (s *station) sameAs(origin *station, log events.Log) error {
	ours, err := s.Bus.Head(s.t.Context(), log)
	rig.Must(s.t, err)
	theirs, err := origin.Bus.Head(s.t.Context(), log)
	rig.Must(s.t, err)
	if ours.Kind = theirs.Kind; theirs.Next == 0 || !ours.Equal(theirs.Head) {
		return fmt.Errorf("%v ends in %+v, and at its origin in %+v", log, ours.Link, theirs.Link)
	}
	return nil
}

// journal returns events first to last, with what lines cannot hold.
func journal(first, last int) []events.Event {
	var list []events.Event
	for i := first; i <= last; i++ {
		list = append(list, events.Event{
			Time: 1700000000000000123 + int64(i/2), Type: events.TypeJournal, Actor: "alice", Action: "login",
			Fields: []events.Field{{Name: "BLOB", Value: "\xff\x00"}, {Name: "N", Value: strconv.Itoa(i)}, {Name: "N"}},
		})
	}
	return list
}

func lines(host string, seqs ...int) string {
	var text strings.Builder
	for _, seq := range seqs {
		fmt.Fprintf(&text, "%s,1,%d,%d,3,name,b%[2]d\n", host, seq, 1000+seq)
	}
	return text.String()
}

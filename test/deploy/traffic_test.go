package deploy

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/internal/testenv/procs"
)

// pushedHosts is enough for every replica to get some.
const pushedHosts = 32

// awaitBroker waits for a server's health, and checks the settings that it really runs with.
func (s *site) awaitBroker(name, healthPath string) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error { _, err := procs.Get(s.addr(name, "8222"), healthPath); return err })
	page, err := procs.Get(s.addr(name, "8222"), "/varz")
	must(s.t, err)
	var got struct {
		MaxPayload   int  `json:"max_payload"`
		TLSRequired  bool `json:"tls_required"`
		AuthRequired bool `json:"auth_required"`
		JetStream    struct {
			Config struct {
				SyncAlways bool `json:"sync_always"`
			} `json:"config"`
		} `json:"jetstream"`
	}
	must(s.t, json.Unmarshal([]byte(page), &got))
	if got.MaxPayload != bus.MaxPayload || !got.TLSRequired || !got.AuthRequired || !got.JetStream.Config.SyncAlways {
		s.t.Fatalf("%s runs with %+v", name, got)
	}
}

// send gives a collector count events with the action "deployed".
func (s *site) send(collector container, count int) {
	s.t.Helper()
	cmd := procs.Command(s.t, nil, "auditline", "send", "--socket", s.locate(collector, "", collector.env["AUDITLINE_SOCKET"]))
	cmd.Stdin = strings.NewReader(strings.Repeat(`{"actor":"ci","action":"deployed"}`+"\n", count))
	output(s.t, cmd)
}

func (s *site) ask(syncer container, method, path, body string) error {
	request, err := http.NewRequestWithContext(s.t.Context(), method, "http://"+s.addr(syncer.name, "8080")+path, strings.NewReader(body))
	must(s.t, err)
	request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(read(s.t, s.secrets, "syncer.token")))
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if answer, _ := io.ReadAll(response.Body); response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s: %s", path, response.Status, answer)
	}
	return nil
}

// push gives a syncer the event seq of each of pushedHosts.
func (s *site) push(syncer container, seq int) {
	s.t.Helper()
	var lines strings.Builder
	for host := range pushedHosts {
		fmt.Fprintf(&lines, "gw-%d,1,%d,1790000000000,2001,name,bundle\n", host, seq)
	}
	testenv.Eventually(s.t, func() error { return s.ask(syncer, http.MethodPost, "/auditlog/send", lines.String()) })
}

// awaitArchived waits until a syncer finds each pushed host's checkpoint on its volume.
func (s *site) awaitArchived(syncer container) {
	s.t.Helper()
	for host := range pushedHosts {
		testenv.Eventually(s.t, func() error {
			return s.ask(syncer, http.MethodGet, fmt.Sprintf("/auditlog/checkpoint?tid=gw-%d&logid=1", host), "")
		})
	}
}

func (s *site) awaitRows(where string, want int) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		got, err := clickhouse.Try(stage.Secret(s.dsn), "SELECT count() FROM audit.events WHERE "+where)
		if err == nil && got != strconv.Itoa(want) {
			err = fmt.Errorf("%s rows where %s, want %d", got, where, want)
		}
		return err
	})
}

// awaitShared waits until each replica owns some of a sink's partitions.
func (s *site) awaitShared(sink string, replicas ...container) {
	s.t.Helper()
	for _, c := range replicas {
		testenv.Eventually(s.t, func() error {
			owned, err := procs.Metric(s.addr(c.name, "9464"), `auditline_sink_partitions{sink="`+sink+`"}`)
			if err == nil && owned == 0 {
				err = fmt.Errorf("%s owns no partition of %s", c.name, sink)
			}
			return err
		})
	}
}

func (s *site) stop(processes []*procs.Process) {
	s.t.Helper()
	for _, p := range processes {
		p.Stop(s.t)
		if strings.Contains(p.Output(), "unknown variable") || strings.Contains(p.Output(), "Permissions Violation") {
			s.t.Errorf("a stage complained:\n%s", p.Output())
		}
	}
}

package logsync

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/auditline/auditline/pkg/events"
)

func serve(t *testing.T, handler http.HandlerFunc) *Client {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	client, err := NewClient(strings.Replace(server.URL, "//", "//ace:hunter2@", 1), server.Client())
	if err != nil {
		t.Fatal(err)
	}
	return client
}

func TestReceiveKeepsRequestLinesShort(t *testing.T) {
	client := serve(t, func(w http.ResponseWriter, r *http.Request) {
		seqs, err := events.ParseRangeSet(r.FormValue("range"))
		if _, password, _ := r.BasicAuth(); err != nil || password != "hunter2" || len(r.RequestURI) > 8000 || r.FormValue("tid") != "a&b" {
			t.Errorf("bad request %s: %v", r.RequestURI, err)
		}
		for _, seq := range seqs {
			fmt.Fprintf(w, "a&b,1,%d,1,1\n", seq.First)
		}
	})
	var want, got events.RangeSet
	for i := range uint64(1000) {
		want.AddRange(events.Range{First: 1<<62 + 3*i, Last: 1<<62 + 3*i + 1})
	}
	for e, err := range client.Receive(t.Context(), Selection{Host: "a&b", LogID: 1, Seqs: want}) {
		if err != nil {
			t.Fatal(err)
		}
		got.AddRange(events.Range{First: e.Seq, Last: e.Seq + 1})
	}
	if got.String() != want.String() {
		t.Errorf("got %d of %d ranges", len(got), len(want))
	}
}

func TestAnswersInEitherCharset(t *testing.T) {
	want := strings.Repeat("é", 5000)
	for _, value := range []string{want, strings.Repeat("\xe9", 5000)} {
		client := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/plain")
			fmt.Fprint(w, "g,1,1,1,1,msg,", value)
		})
		var got string
		for e, err := range client.Receive(t.Context(), Selection{}) {
			got += fmt.Sprint(e.Value("msg"), err)
		}
		if got != want+"<nil>" {
			t.Errorf("got %.40q", got)
		}
	}
}

func TestSendReportsTheCause(t *testing.T) {
	refusing := serve(t, func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "no rights", http.StatusForbidden) })
	err := refusing.SendIDs(t.Context(), LowestID{Log: events.Log{Host: "h", ID: 1}, Seq: 1})
	if status := (*StatusError)(nil); !errors.As(err, &status) || *status != (StatusError{http.StatusForbidden, "no rights"}) {
		t.Errorf("got %v", err)
	}
	reading := serve(t, func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) })
	broken := errors.New("disk failed")
	if err := reading.Send(t.Context(), func(func(*events.Event) error) error { return broken }); !errors.Is(err, broken) {
		t.Errorf("got %v", err)
	}
}

func TestPasswordIsNeverShown(t *testing.T) {
	for _, address := range []string{"http://u:hunter2@h:x", "u:hunter2@h", "http://u:1/hunter2@h", "http://u:hunter2@h/log/"} {
		client, err := NewClient(address, nil)
		if shown := fmt.Sprint(client, err); strings.Contains(shown, "hunter2") || err == nil && client.String() != "http://h/log" {
			t.Errorf("%s: shown as %s", address, shown)
		}
	}
}

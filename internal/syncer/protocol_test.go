package syncer

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/syncer/site"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/pkg/events"
)

// The transcript holds the answers of ACE's LogServlet. Its steps go to two replicas in turn.
func TestACETranscript(t *testing.T) {
	t.Parallel()
	first := start(t)
	replicas := []*station{first, replica(t, first.Rig)}
	transcript, err := os.ReadFile("testdata/transcript.jsonl")
	rig.Must(t, err)
	for i, line := range bytes.Split(bytes.TrimSpace(transcript), []byte("\n")) {
		var step struct {
			Method, URL, Request, Response string
			Status                         int
		}
		rig.Must(t, json.Unmarshal(line, &step))
		replicas[i%2].expect(step.Method+" "+strings.TrimPrefix(step.URL, "/auditlog/"), step.Request, step.Status, step.Response)
	}
}

func TestFormsOfQuery(t *testing.T) {
	t.Parallel()
	s := start(t)
	s.send(lines("a", 5, 1, 2, 3) + lines("b;c", 2) + "a,1,4,1004,1003,msg,x*y\n")
	filter := func(text string) string { return "filter=" + url.QueryEscape(text) }
	for parameters, want := range map[string][2]string{
		"gwid=b;c":              {"b;c,1,2\n", lines("b;c", 2)},
		"name=b2":               {"a,1,2\nb;c,1,2\n", lines("a", 2) + lines("b;c", 2)},
		"tid=a&name=b2&type=3":  {"a,1,2\n", lines("a", 2)},
		"name=b2&type=4":        {"", ""},
		"name=b*":               {"", ""},
		"tid=a&logid=1&name=no": {"a,1,", ""},
		"outcome=error&msg=x*y": {"a,1,4\n", "a,1,4,1004,1003,msg,x*y\n"},
		"tid=a&logid=1&range=":  {"a,1,", ""},
		"tid=a&logid=1&range=5-9223372036854775807":             {"a,1,5", lines("a", 5)},
		filter("(&(tid=a)(action=bundle.*)(!(seq<=1)))"):        {"a,1,2-3$k5\n", lines("a", 2, 3, 5)},
		"tid=a&range=1-2&" + filter("(|(name=b1)(time>=1003))"): {"a,1,1\n", lines("a", 1)},
	} {
		s.get("query?"+parameters, want[0])
		s.get("receive?"+parameters, want[1])
	}
	for parameters, want := range map[string]string{
		filter("(&(a=b)(c))"): "position", "tid=a&logid=x": "logid is", "tid=": "tid has 0", "range=3-1": "bad range", "tid=a&gwid=b": "several",
	} {
		s.expect("GET query?"+parameters, "", http.StatusBadRequest, want)
		s.expect("GET receive?"+parameters, "", http.StatusBadRequest, want)
	}
}

func TestConflictsAreKeptOutAndReportedOnce(t *testing.T) {
	t.Parallel()
	s := start(t)
	other := replica(t, s.Rig)
	s.send(lines("a", 1, 2, 2))
	const forged = "a,1,1,1001,3,name,forged\n"
	s.expect("POST send", forged+lines("a", 2, 3), http.StatusConflict, `event 1 of "a"/1`)
	other.expect("POST send", forged, http.StatusConflict, "other content")
	other.expect("POST send", lines("a", 4)+"a,1,4,1,1\n", http.StatusConflict, "event 4")
	s.Trim(t)
	s.expect("POST send", "a,1,4,1,1\n", http.StatusConflict, "event 4")
	s.get("receive", lines("a", 1, 2, 3, 4))
	s.get("query", "a,1,1-4\n")
	if notices, counted := s.notices(site.ActionConflict), s.metric("conflicts_total"); notices != 2 || counted != 2 {
		t.Errorf("%d notices, and %v counted", notices, counted)
	}
	s.expect("POST send", lines(site.NoticeHost, 9), http.StatusForbidden, "may not write")

	var racing sync.WaitGroup
	for i := range 8 {
		racing.Go(func() {
			[]*station{s, other}[i%2].expect("POST send", fmt.Sprintf("a,1,2,%d,1\na,1,3,0,1\n", i), http.StatusConflict, "event 2")
		})
	}
	racing.Wait()
	if got := s.notices(site.ActionConflict); got != 2+8+1 {
		t.Errorf("%d notices after replicas raced", got)
	}
}

func TestCollectedLogsAreReadOnly(t *testing.T) {
	t.Parallel()
	s := start(t)
	s.Collect(t, edgeLog, journal(1, 1)...)
	const line = "edge,7,1,1700000000000,10000,BLOB;base64,/wA=,N,1,N#2,$e,auditline.action,login,auditline.actor,alice\n"
	s.get("receive", line)
	s.send(line)
	s.expect("POST send", line+"edge,7,2,1,1\n"+lines("a", 1), http.StatusForbidden, "collected")
	s.get("query", "a,1,1\nedge,7,1\n")
}

func TestLowestIDs(t *testing.T) {
	t.Parallel()
	s := start(t)
	other := replica(t, s.Rig)
	s.send(lines("a", 1, 2, 3))
	s.expect("POST sendids", "a,1,3\nb.$k*,2,9\nc,1,0\n", http.StatusOK, "")
	other.expect("POST sendids", "a,1,2\na,1,3\nnonsense\na,10,1\n", http.StatusBadRequest, "line 3")
	other.get("receiveids", "a,1,3\na,10,1\nb.$k*,2,9\n")
	s.get("receiveids?tid=a&logid=1", "a,1,3\n")
	s.get("receiveids?tid=b", "")
	s.get("receive", lines("a", 1, 2, 3))
	if got := s.notices(site.ActionLowestID); got != 3 {
		t.Errorf("%d notices", got)
	}
}

func TestStateOfVersion1StillReads(t *testing.T) {
	t.Parallel()
	s := start(t)
	state, err := os.ReadFile("testdata/state-v1.txt")
	rig.Must(t, err)
	bucket, err := s.Bus.SyncBucket(t.Context())
	rig.Must(t, err)
	for line := range strings.Lines(string(state)) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		_, err := bucket.PutString(t.Context(), key, value)
		rig.Must(t, err)
	}
	s.get("receiveids?tid=gw,1", "gw$k1,7,40\n")
	origins, err := s.local().Origins(t.Context(), "http://edge/auditlog")
	if err != nil || !origins[edgeLog] || s.metric("diverged_logs") != 1 {
		t.Errorf("origins are %v, %v", origins, err)
	}
}

func TestEventsThatLeftTheStream(t *testing.T) {
	t.Parallel()
	s := start(t)
	bare := replica(t, s.Rig, withoutArchive)
	s.send(lines("a", 1, 5, 3))
	s.Trim(t)
	s.get("receive", lines("a", 1, 3, 5))
	s.send(lines("a", 6, 2))
	s.get("query", "a,1,1-3$k5-6\n")
	s.get("receive", lines("a", 1, 2, 3, 5, 6))
	s.get("receive?tid=a&logid=1&range=2-5", lines("a", 2, 3, 5))
	bare.get("query", "a,1,2$k6\n")
	if _, header, got := bare.do("GET receive", nil); got != lines("a", 2, 6) || header.Get(unavailableHeader) != "3" {
		t.Errorf("got %q with %v", got, header)
	}
	bare.expect("GET records?tid=a&logid=1&from=0&to=5", "", http.StatusGone, "AUDITLINE_ARCHIVE_DIR")
	bare.send(lines("a", 1))
}

func TestGzipBothWays(t *testing.T) {
	t.Parallel()
	s := start(t)
	var body bytes.Buffer
	zipper := gzip.NewWriter(&body)
	fmt.Fprint(zipper, lines("a", 1, 2))
	rig.Must(t, zipper.Close())
	s.send(body.String())
	s.expect("POST send", body.String()[:body.Len()-9], http.StatusBadRequest, "read body")
	if status, _, text := s.do("POST send", &body, "Content-Encoding", "gzip"); status != http.StatusOK {
		t.Fatal(text)
	}
	_, header, zipped := s.do("GET receive", nil, "Accept-Encoding", "br, gzip;q=0.5")
	unzipper, err := gzip.NewReader(strings.NewReader(zipped))
	rig.Must(t, err)
	if got, err := io.ReadAll(unzipper); err != nil || string(got) != lines("a", 1, 2) || header.Get("Content-Encoding") != "gzip" {
		t.Errorf("got %q, %v", got, err)
	}
	if _, _, got := s.do("GET receive", nil, "Accept-Encoding", "gzip;q=0"); got != lines("a", 1, 2) {
		t.Errorf("got %q", got)
	}
}

// openPost starts a chunked send, and returns once the syncer is reading its body.
func openPost(t *testing.T, s *station) (conn net.Conn, answer func() (int, string)) {
	conn, err := net.Dial("tcp", strings.TrimPrefix(s.address, "http://"))
	rig.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	fmt.Fprintf(conn, "POST /auditlog/send HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer %s\r\nTransfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n", testToken)
	reader := bufio.NewReader(conn)
	answer = func() (int, string) {
		response, err := http.ReadResponse(reader, nil)
		rig.Must(t, err)
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		rig.Must(t, err)
		return response.StatusCode, string(text)
	}
	if status, text := answer(); status != http.StatusContinue {
		t.Fatal(status, text)
	}
	return conn, answer
}

func TestOpenPosts(t *testing.T) {
	t.Parallel()
	s := start(t, func(s *Settings) { s.MaxRequests = 1 })
	// ACE's agent opens its POST, queries meanwhile, and may then send nothing.
	conn, answer := openPost(t, s)
	s.get("query?tid=a&logid=1", "a,1,")
	s.expect("POST send", "", http.StatusServiceUnavailable, "AUDITLINE_HTTP_MAX_REQUESTS")
	fmt.Fprint(conn, "0\r\n\r\n")
	if status, text := answer(); status != http.StatusOK {
		t.Error(status, text)
	}

	// A line that is cut short could pass for a whole one.
	conn, _ = openPost(t, s)
	fmt.Fprint(conn, "ff\r\n"+lines("a", 1)+"a,1,2,1002,3,name,b")
	rig.Must(t, conn.Close())
	testenv.Eventually(t, func() error {
		if _, _, got := s.do("GET receive", nil); got != lines("a", 1) {
			return fmt.Errorf("holds %q", got)
		}
		return nil
	})

	_, answer = openPost(t, replica(t, s.Rig, func(s *Settings) { s.IdleTimeout = 2 * time.Second }))
	if status, text := answer(); status != http.StatusRequestTimeout || !strings.Contains(text, "AUDITLINE_HTTP_IDLE_TIMEOUT") {
		t.Error(status, text)
	}
}

func TestLimitsAreNamed(t *testing.T) {
	t.Parallel()
	s := start(t)
	tight := replica(t, s.Rig, func(s *Settings) { s.MaxBody, s.MaxFilterWork = 50, 5 })
	tight.expect("POST send", lines("a", 1, 2, 3), http.StatusRequestEntityTooLarge, "AUDITLINE_HTTP_MAX_BODY")
	s.get("receive", lines("a", 1, 2))
	s.expect("POST send", "a,1,9,1,1,k,"+strings.Repeat("x", 4<<20)+"\n"+lines("a", 3), http.StatusBadRequest, "line limit")
	tight.get("query?type=3", "a,1,1-3\n")
	tight.expect("GET receive?type=3&name=b1", "", http.StatusUnprocessableEntity, "AUDITLINE_MAX_FILTER_WORK")
	tight.get("receive?type=3&name=b1&range=1-2", lines("a", 1))
	s.expect("GET receive?range="+strings.Repeat("1,", events.MaxRanges), "", http.StatusBadRequest, "limit of 65536")
	s.expect("GET receive?range="+strings.Repeat("1", maxQuery), "", http.StatusRequestURITooLong, "limit")

	var sparse strings.Builder
	for i := range events.MaxRanges + 1 {
		fmt.Fprintf(&sparse, "s,1,%d,1,1\n", 2*i+1)
	}
	s.expect("POST send", sparse.String(), http.StatusRequestEntityTooLarge, "at most 65536 ranges")
}

func FuzzParseSelection(f *testing.F) {
	f.Add("tid=a;b&logid=7&range=1-3$k5&filter=(%26(a=b)(c=*))&name=x")
	f.Fuzz(func(t *testing.T, query string) {
		s, err := parseSelection(query)
		if err == nil {
			_, err = s.filter()
		}
		if err != nil && statusOf(err) >= http.StatusInternalServerError || err == nil && s.log.ID != 0 && s.log.Validate() != nil {
			t.Fatalf("got %+v, %v", s, err)
		}
	})
}

package syncer

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"sync/atomic"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/history"
	"github.com/auditline/auditline/internal/syncer/access"
	"github.com/auditline/auditline/internal/syncer/peer"
	"github.com/auditline/auditline/internal/syncer/site"
	"github.com/auditline/auditline/pkg/logsync"
)

type server struct {
	settings Settings
	site     *site.Site
	// credentials is nil when anyone is served.
	credentials *access.Table
	metrics     *metrics
	started     atomic.Bool
	// ACE's agent queries while its POST is open, so the two must not share a limit.
	gets, posts chan struct{}
}

func newServer(settings Settings, local *site.Site, credentials *access.Table, m *metrics) *server {
	return &server{
		settings: settings, site: local, credentials: credentials, metrics: m,
		gets: make(chan struct{}, settings.MaxRequests), posts: make(chan struct{}, settings.MaxRequests),
	}
}

// call is one authenticated request and its answer.
type call struct {
	request *http.Request
	rights  *access.Rights
	selection
	*answer
}

type handler func(context.Context, *call) error

func (s *server) routes() http.Handler {
	mux := http.NewServeMux()
	for command, handle := range map[string]handler{
		"query": s.query, "receive": s.receive, "receiveids": s.receiveIDs, "records": s.records, "hash": s.hash,
		"checkpoint": s.checkpoint, "checkpoints": s.checkpoints, "inclusion": s.inclusion, "consistency": s.consistency,
	} {
		mux.Handle("GET /auditlog/"+command, s.route(command, s.gets, handle))
	}
	for command, handle := range map[string]handler{
		"send": s.send, "sendids": s.sendIDs, "records": s.mirror, "witness": s.witness,
	} {
		mux.Handle("POST /auditlog/"+command, s.route(command, s.posts, handle))
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Even a body that no handler reads is drained, and must not hold the connection.
		if r.ContentLength != 0 {
			extendDeadline(http.NewResponseController(w).SetReadDeadline, s.settings.IdleTimeout)
		}
		mux.ServeHTTP(w, r)
	})
}

func (s *server) route(command string, slots chan struct{}, handle handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		c := &call{request: r, answer: newAnswer(w, r, s.settings.IdleTimeout)}
		err := s.admit(c, slots, handle)
		if err == nil {
			err = c.finish()
		}
		status := statusOf(err)
		s.metrics.requests.WithLabelValues(command, strconv.Itoa(status)).Inc()
		if err == nil {
			return
		}
		log := s.site.Log.With("command", command, "from", r.RemoteAddr, "status", status, "error", err)
		switch {
		case errors.Is(err, site.ErrDiverged) || errors.Is(err, site.ErrConflict):
			log.Error("a peer disagrees with what is held")
		case status >= http.StatusInternalServerError && r.Context().Err() == nil:
			log.Warn("request failed")
		default:
			log.Info("request refused")
		}
		c.fail(status, err)
	}
}

func (s *server) admit(c *call, slots chan struct{}, handle handler) (err error) {
	if s.credentials == nil {
		c.rights = access.Full("anonymous")
	} else if c.rights = s.credentials.Identify(c.request); c.rights == nil {
		c.header()["Www-Authenticate"] = []string{`Basic realm="auditline", charset="UTF-8"`, `Bearer realm="auditline"`}
		return refuse(http.StatusUnauthorized, "no known credential: send a bearer token, HTTP Basic or a client certificate")
	}
	if !s.started.Load() {
		return errors.New("waiting for the broker")
	}
	select {
	case slots <- struct{}{}:
		defer func() { <-slots }()
	default:
		return fmt.Errorf("over the limit of %d requests at a time (AUDITLINE_HTTP_MAX_REQUESTS); try again", cap(slots))
	}
	if c.selection, err = parseSelection(c.request.URL.RawQuery); err != nil {
		return err
	}
	return handle(c.request.Context(), c)
}

// refusal is an error with the status that it is answered with.
type refusal struct {
	status int
	text   string
}

func (r *refusal) Error() string { return r.text }

func refuse(status int, text string) error { return &refusal{status, text} }

func badRequest(err error) error { return refuse(http.StatusBadRequest, err.Error()) }

// statuses are in order of precedence, for a request with several problems.
var statuses = [...]struct {
	cause  error
	status int
}{
	{logsync.ErrBadLine, http.StatusBadRequest}, {peer.ErrBadFrame, http.StatusBadRequest},
	{site.ErrForbidden, http.StatusForbidden},
	{site.ErrConflict, http.StatusConflict}, {site.ErrDiverged, http.StatusConflict}, {site.ErrGap, http.StatusConflict},
	{site.ErrLimit, http.StatusRequestEntityTooLarge},
	{history.ErrGone, http.StatusGone},
	{history.ErrNoArchive, http.StatusNotFound}, {archive.ErrNotHeld, http.StatusNotFound},
}

func statusOf(err error) int {
	if err == nil {
		return http.StatusOK
	}
	if explicit := (*refusal)(nil); errors.As(err, &explicit) {
		return explicit.status
	}
	for _, known := range statuses {
		if errors.Is(err, known.cause) {
			return known.status
		}
	}
	return http.StatusServiceUnavailable
}

// A right tells whether a credential has it on a host.
type right struct {
	verb string
	has  func(rights *access.Rights, host string) bool
}

var (
	toRead  = right{"read", func(r *access.Rights, host string) bool { return r.Read.Match(host) }}
	toWrite = right{"write", func(r *access.Rights, host string) bool { return r.Write.Match(host) }}
	toSee   = right{"read or write", (*access.Rights).Sees}
)

func (c *call) may(r right, host string) bool {
	// Notices speak of every host.
	if host == site.NoticeHost {
		return r.verb != toWrite.verb && c.rights.Read.All()
	}
	return r.has(c.rights, host)
}

// need answers alike whether or not the host exists.
func (c *call) need(r right, host string) error {
	if c.may(r, host) {
		return nil
	}
	return fmt.Errorf("%w: the credential %q may not %s the host %q", site.ErrForbidden, c.rights.Name, r.verb, host)
}

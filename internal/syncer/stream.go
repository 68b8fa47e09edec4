package syncer

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"
)

const (
	answerBuffer = 32 << 10
	retryAfter   = "5"
	gzipMagic    = "\x1f\x8b"
)

func extendDeadline(set func(time.Time) error, idle time.Duration) {
	_ = set(time.Now().Add(idle)) // It fails only on a closed connection, as the next read or write will.
}

// answer is a response body. Until its buffer first fills, an error can still set the status.
type answer struct {
	*bufio.Writer
	out output
}

type output struct {
	w       http.ResponseWriter
	idle    time.Duration
	zip     bool
	zipper  *gzip.Writer
	started bool
}

func newAnswer(w http.ResponseWriter, r *http.Request, idle time.Duration) *answer {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	a := &answer{out: output{w: w, idle: idle, zip: accepts(r, "Accept-Encoding", "gzip")}}
	a.Writer = bufio.NewWriterSize(&a.out, answerBuffer)
	return a
}

// accepts reports whether a request's header lists value, with a weight above zero.
func accepts(r *http.Request, header, value string) bool {
	for item := range strings.SplitSeq(strings.Join(r.Header.Values(header), ","), ",") {
		name, parameter, _ := strings.Cut(item, ";")
		if strings.EqualFold(strings.TrimSpace(name), value) {
			weight, err := strconv.ParseFloat(strings.TrimPrefix(strings.TrimSpace(parameter), "q="), 64)
			return err != nil || weight > 0
		}
	}
	return false
}

func (o *output) Write(p []byte) (int, error) {
	o.extend()
	if o.zip && !o.started {
		o.w.Header().Set("Content-Encoding", "gzip")
		o.zipper, _ = gzip.NewWriterLevel(o.w, gzip.BestSpeed) // The level is a valid one.
	}
	o.started = true
	if o.zipper != nil {
		return o.zipper.Write(p)
	}
	return o.w.Write(p)
}

func (o *output) extend() { extendDeadline(http.NewResponseController(o.w).SetWriteDeadline, o.idle) }

func (a *answer) header() http.Header { return a.out.w.Header() }

// line writes text and a line end.
func (a *answer) line(text string) error {
	_, err := a.WriteString(text + "\n")
	return err
}

func (a *answer) finish() error {
	a.out.extend()
	if err := a.Flush(); err != nil || a.out.zipper == nil {
		return err
	}
	return a.out.zipper.Close()
}

// fail answers with an error. Once a 200 is out, it cuts the connection instead,
// so that the peer cannot take a part for the whole.
func (a *answer) fail(status int, err error) {
	if a.out.started {
		panic(http.ErrAbortHandler)
	}
	if status == http.StatusServiceUnavailable {
		a.header().Set("Retry-After", retryAfter)
	}
	a.out.extend()
	http.Error(a.out.w, err.Error(), status)
}

// body returns a request's decompressed body, whose errors are refusals that name their limit.
func (s *server) body(c *call) (io.Reader, error) {
	encoding := strings.ToLower(c.request.Header.Get("Content-Encoding"))
	if !slices.Contains([]string{"", "identity", "gzip", "x-gzip"}, encoding) {
		return nil, refuse(http.StatusUnsupportedMediaType, fmt.Sprintf("Content-Encoding %.40q is not known: use gzip or none", encoding))
	}
	buffered := bufio.NewReader(&watchedBody{source: c.request.Body, control: http.NewResponseController(c.out.w), idle: s.settings.IdleTimeout})
	var source io.Reader = buffered
	// The content decides, so that a compressed file can be posted as it is.
	start, err := buffered.Peek(len(gzipMagic))
	if string(start) == gzipMagic {
		source, err = gzip.NewReader(buffered)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, s.bodyError(err)
	}
	return limitedBody{s, http.MaxBytesReader(c.out.w, io.NopCloser(source), int64(s.settings.MaxBody))}, nil
}

func (s *server) bodyError(err error) error {
	switch {
	case err == nil || errors.Is(err, io.EOF):
		return err
	case errors.As(err, new(*http.MaxBytesError)):
		return refuse(http.StatusRequestEntityTooLarge, fmt.Sprintf(
			"the body is over the limit of %d bytes (AUDITLINE_HTTP_MAX_BODY); what came before is stored, so query and send the rest", s.settings.MaxBody))
	case errors.Is(err, os.ErrDeadlineExceeded):
		return refuse(http.StatusRequestTimeout, fmt.Sprintf(
			"nothing came within the idle limit of %v (AUDITLINE_HTTP_IDLE_TIMEOUT); what came before is stored", s.settings.IdleTimeout))
	default:
		return badRequest(fmt.Errorf("read body: %w", err))
	}
}

type limitedBody struct {
	server *server
	source io.Reader
}

func (b limitedBody) Read(p []byte) (int, error) {
	n, err := b.source.Read(p)
	return n, b.server.bodyError(err)
}

// watchedBody allows each read the idle time.
type watchedBody struct {
	source  io.Reader
	control *http.ResponseController
	idle    time.Duration
	ended   bool
}

func (b *watchedBody) Read(p []byte) (int, error) {
	// After the body, a deadline would hit the server's own watch for a hang-up.
	if !b.ended {
		extendDeadline(b.control.SetReadDeadline, b.idle)
	}
	n, err := b.source.Read(p)
	b.ended = err != nil
	return n, err
}

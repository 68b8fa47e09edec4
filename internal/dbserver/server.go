// Package dbserver answers ClickHouse's HTTP interface from the embedded engine.
package dbserver

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/auditline/auditline/internal/chdb"
	"github.com/auditline/auditline/internal/sqltext"
)

// User is the only user.
const User = "default"

// Handler serves queries, each in a session of its own.
type Handler struct {
	Engine   *chdb.Engine
	Password string
	// Scratch is a folder for results that cannot be sent block by block.
	Scratch string
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/ping" || r.URL.Path == "/" && r.Method == http.MethodGet && r.URL.RawQuery == "" {
		fmt.Fprintln(w, "Ok.")
		return
	}
	out := newResponse(w, r)
	switch {
	case !h.authentic(r):
		out.finish(refusal(codeAuthentication, "Authentication failed: the password is incorrect, or there is no user with such a name"))
	case r.Method != http.MethodGet && r.Method != http.MethodPost:
		out.finish(refusal(codeBadArguments, "Use GET or POST"))
	default:
		out.finish(h.answer(out, r))
	}
}

func (h *Handler) authentic(r *http.Request) bool {
	user, password, _ := r.BasicAuth()
	user = cmp.Or(user, r.Header.Get("X-ClickHouse-User"), r.URL.Query().Get("user"), User)
	password = cmp.Or(password, r.Header.Get("X-ClickHouse-Key"), r.URL.Query().Get("password"))
	return subtle.ConstantTimeCompare([]byte(password), []byte(h.Password)) == 1 && user == User
}

func (h *Handler) answer(out *response, r *http.Request) error {
	req, err := readRequest(r)
	if err != nil {
		return err
	}
	defer req.close()
	session, err := h.Engine.Connect()
	if err != nil {
		return err
	}
	defer session.Close()
	// The engine gives a query no id that we could choose, so a setting marks it.
	mark := req.settings["log_comment"] + "#" + rand.Text()
	req.settings["log_comment"] = mark
	for _, statement := range req.preamble() {
		if err := session.Exec(statement); err != nil {
			return err
		}
	}
	query := chdb.Query{Text: req.statement.Text, Format: req.format, Parameters: req.parameters}
	switch {
	case req.data != nil:
		return session.Insert(query, req.data)
	case req.statement.Verb == "INSERT":
		// Its rows may follow its FORMAT clause.
		query.Text, query.Format = req.text, "TabSeparated"
		return session.Run(query, nil)
	case !req.statement.Selects():
		return session.Run(query, out.emitter(req))
	}
	defer h.killIfAbandoned(r.Context(), mark)()
	if _, streams := headerLines[req.format]; streams {
		return session.Stream(query, out.emitter(req))
	}
	return h.throughFile(session, query, out)
}

// throughFile keeps a result such as Parquet, which is one document, out of memory.
func (h *Handler) throughFile(session *chdb.Session, query chdb.Query, out io.Writer) (err error) {
	folder, err := os.MkdirTemp(h.Scratch, "")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()
	path := filepath.Join(folder, "result")
	query.Text += "\nINTO OUTFILE " + sqltext.Quote(path) + " FORMAT " + sqltext.Identifier(query.Format)
	if err := session.Run(query, nil); err != nil {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = io.Copy(out, file)
	return err
}

const killRetry = 100 * time.Millisecond

// killIfAbandoned stops the marked query if ctx ends before done is called.
func (h *Handler) killIfAbandoned(ctx context.Context, mark string) (done func()) {
	finished, idle := make(chan struct{}), make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		defer close(idle)
		session, err := h.Engine.Connect()
		if err != nil {
			return
		}
		defer session.Close()
		// The query may not have started yet.
		for session.Exec("KILL QUERY WHERE Settings['log_comment'] = "+sqltext.Quote(mark)) == nil {
			select {
			case <-finished:
				return
			case <-time.After(killRetry):
			}
		}
	})
	return func() {
		close(finished)
		if !stop() {
			<-idle
		}
	}
}

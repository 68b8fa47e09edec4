package dbserver

import (
	"cmp"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/ClickHouse/ch-go/compress"
	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/auditline/auditline/internal/sqltext"
)

const (
	// maxQuerySize bounds a statement with any rows inside it. Rows sent after
	// ?query=INSERT ... FORMAT are streamed and have no limit.
	maxQuerySize = 64 << 20
	// maxZstdWindow is the widest window of zstd's own tool below its "ultra" levels.
	maxZstdWindow = 8 << 20
)

// notSettings holds the URL parameters that belong to the interface.
var notSettings = map[string]bool{
	"query": true, "database": true, "default_format": true, "user": true, "password": true,
	"compress": true, "decompress": true, "client_protocol_version": true, "query_id": true,
	"quota_key": true, "wait_end_of_query": true, "buffer_size": true, "stacktrace": true,
}

type request struct {
	text      string
	statement sqltext.Statement
	format    string
	// data holds the rows of an INSERT that came in the URL.
	data                 io.Reader
	database             string
	settings, parameters map[string]string
	// revision is the version of the Native format that the client reads.
	revision uint64
	close    func()
}

func readRequest(r *http.Request) (*request, error) {
	values, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, refusal(codeBadArguments, "Bad URL parameters: "+err.Error())
	}
	if strings.HasPrefix(r.Header.Get("Content-Type"), "multipart/") || values.Has("session_id") {
		return nil, refusal(codeNotImplemented, "auditline-db has neither external tables nor sessions")
	}
	req := &request{
		text:     values.Get("query"),
		database: cmp.Or(values.Get("database"), r.Header.Get("X-ClickHouse-Database")),
		settings: map[string]string{}, parameters: map[string]string{},
		close: func() {},
	}
	if req.revision, err = strconv.ParseUint(cmp.Or(values.Get("client_protocol_version"), "0"), 10, 64); err != nil {
		return nil, refusal(codeBadArguments, "client_protocol_version is not a number")
	}
	for name := range values {
		if parameter, ok := strings.CutPrefix(name, "param_"); ok {
			req.parameters[parameter] = values.Get(name)
		} else if !notSettings[name] {
			req.settings[name] = values.Get(name)
		}
	}
	if r.Method == http.MethodGet && req.settings["readonly"] != "1" {
		req.settings["readonly"] = "2"
	}
	if err := req.readBody(r, values.Get("decompress") == "1"); err != nil {
		req.close()
		return nil, err
	}
	req.format = cmp.Or(req.statement.Format, r.Header.Get("X-ClickHouse-Format"), values.Get("default_format"), "TabSeparated")
	return req, nil
}

func (req *request) readBody(r *http.Request, framed bool) error {
	body, err := req.decode(r.Body, r.Header.Get("Content-Encoding"))
	if err != nil {
		return refusal(codeBadArguments, "Cannot read the request: "+err.Error())
	}
	if framed {
		body = frameReader{compress.NewReader(body)}
	}
	req.statement = sqltext.Inspect(req.text)
	if req.statement.Verb == "INSERT" && req.statement.Format != "" && r.ContentLength != 0 {
		req.data = body
		return nil
	}
	rest, err := io.ReadAll(io.LimitReader(body, maxQuerySize+1))
	if err != nil {
		return refusal(codeBadArguments, "Cannot read the request: "+err.Error())
	} else if len(rest) > maxQuerySize {
		return refusal(codeBadArguments, fmt.Sprintf("The query is over the limit of %d bytes: put INSERT ... FORMAT in the query parameter and only rows in the body", maxQuerySize))
	}
	if req.text != "" {
		req.text += "\n"
	}
	req.text += string(rest)
	if req.statement = sqltext.Inspect(req.text); req.statement.Text == "" {
		return refusal(codeSyntax, "Empty query")
	} else if req.statement.Several && req.statement.Verb != "INSERT" {
		return refusal(codeSyntax, "Multi-statements are not allowed: send one statement at a time")
	}
	return nil
}

func (req *request) decode(body io.Reader, encoding string) (io.Reader, error) {
	switch encoding {
	case "", "identity":
		return body, nil
	case "gzip":
		return gzip.NewReader(body)
	case "deflate":
		return zlib.NewReader(body)
	case "br":
		return brotli.NewReader(body), nil
	case "zstd":
		decoder, err := zstd.NewReader(body, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
		if err == nil {
			req.close = decoder.Close
		}
		return decoder, err
	}
	return nil, fmt.Errorf("unknown Content-Encoding %q: use gzip, deflate, br or zstd", encoding)
}

// frameReader ends with a bare io.EOF, which compress.Reader wraps.
type frameReader struct{ frames io.Reader }

func (f frameReader) Read(p []byte) (int, error) {
	n, err := f.frames.Read(p)
	if errors.Is(err, io.EOF) {
		err = io.EOF
	}
	return n, err
}

// preamble returns the statements that prepare a session for the request.
func (req *request) preamble() []string {
	var statements, assignments []string
	if req.database != "" {
		statements = append(statements, "USE "+sqltext.Identifier(req.database))
	}
	for name, value := range req.settings {
		assignments = append(assignments, sqltext.Identifier(name)+" = "+sqltext.Quote(value))
	}
	return append(statements, "SET "+strings.Join(assignments, ", "))
}

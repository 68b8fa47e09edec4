package dbserver

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/sqltext"
)

func FuzzReadRequest(f *testing.F) {
	f.Add("query=INSERT+INTO+t+FORMAT+CSV&a'%3B=1'%3B&database=%60", "1", "")
	f.Add("param_x=1", "SELECT {x:UInt8}", "gzip")
	f.Fuzz(func(t *testing.T, parameters, body, encoding string) {
		r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
		r.URL.RawQuery = parameters
		r.Header.Set("Content-Encoding", encoding)
		req, err := readRequest(r)
		if err != nil {
			return
		}
		defer req.close()
		for _, statement := range req.preamble() {
			if s := sqltext.Inspect(statement); s.Several || s.Format != "" {
				t.Errorf("a parameter became syntax: %s", statement)
			}
		}
	})
}

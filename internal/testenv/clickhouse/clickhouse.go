// Package clickhouse gives tests the real ClickHouse engine.
package clickhouse

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/auditline/auditline/internal/chdb/library"
	"github.com/auditline/auditline/internal/embeddeddb"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
)

// build keeps the program in the user's cache, so that it is linked once for
// all packages and again only when its source changes.
var build = sync.OnceValues(func() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	checkout := sha256.Sum256([]byte(testenv.Root()))
	folder := filepath.Join(cache, "auditline", fmt.Sprintf("test-%x", checkout[:8]))
	lock, err := library.AwaitLock(context.Background(), folder, func() {})
	if err != nil {
		return "", err
	}
	defer lock.Close()
	path := filepath.Join(folder, embeddeddb.Program)
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", path, "./cmd/"+embeddeddb.Program)
	cmd.Dir, cmd.Env = testenv.Root(), append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build %s: %w\n%s", embeddeddb.Program, err, output)
	}
	return path, nil
})

// Program returns the path of auditline-db, built from this checkout. It leaves
// the test out if the library is missing.
func Program(t testing.TB) string {
	t.Helper()
	if _, err := library.Find(); err != nil {
		testenv.Missing(t, "libchdb.so (go run ./cmd/auditline-db fetch)")
	}
	path, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// Start runs an empty engine until the test ends. Options are auditline-db's.
func Start(t testing.TB, options ...string) *embeddeddb.Server {
	t.Helper()
	return StartIn(t, t.TempDir(), options...)
}

// StartIn is Start on a given folder.
func StartIn(t testing.TB, dir string, options ...string) *embeddeddb.Server {
	t.Helper()
	server, err := embeddeddb.StartProgram(t.Context(), Program(t), dir, slog.New(slog.NewTextHandler(t.Output(), nil)), options...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := server.Stop(); err != nil {
			t.Error(err)
		}
	})
	return server
}

// Try runs a statement over plain HTTP, and returns its tab-separated output
// without the last line end.
func Try(dsn stage.Secret, statement string) (string, error) {
	response, err := http.Post(string(dsn), "text/plain", strings.NewReader(statement))
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s: %s", response.Status, body)
	}
	return strings.TrimSuffix(string(body), "\n"), err
}

// Query is Try for a statement that must work.
func Query(t testing.TB, dsn stage.Secret, statement string) string {
	t.Helper()
	output, err := Try(dsn, statement)
	if err != nil {
		t.Fatalf("%s: %v", statement, err)
	}
	return output
}

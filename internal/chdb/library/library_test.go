package library

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
)

// localRelease is a tarball on disk, which npm packs without a registry.
func localRelease(t *testing.T) release {
	t.Helper()
	testenv.NeedProgram(t, "npm")
	t.Setenv("npm_config_cache", t.TempDir())
	t.Setenv("npm_config_offline", "true")
	t.Setenv("npm_config_update_notifier", "false")
	var tarball bytes.Buffer
	zipped := gzip.NewWriter(&tarball)
	members := tar.NewWriter(zipped)
	add := func(name, content string) error {
		err := members.WriteHeader(&tar.Header{Name: "package/" + name, Mode: 0o644, Size: int64(len(content))})
		_, writeErr := io.WriteString(members, content)
		return errors.Join(err, writeErr)
	}
	path := filepath.Join(t.TempDir(), "lib.tgz")
	err := errors.Join(add("package.json", `{"name":"lib","version":"1.0.0"}`), add(fileName, "engine"), members.Close(), zipped.Close())
	if err = errors.Join(err, os.WriteFile(path, tarball.Bytes(), 0o600)); err != nil {
		t.Fatal(err)
	}
	return release{spec: path, digest: fmt.Sprintf("%x", sha256.Sum256(tarball.Bytes()))}
}

func TestInstall(t *testing.T) {
	r, folder := localRelease(t), t.TempDir()
	wrong := release{spec: r.spec, digest: pinned.digest}
	if _, err := wrong.install(t.Context(), folder, io.Discard); err == nil || !strings.Contains(err.Error(), "not the pinned") {
		t.Fatalf("with another digest: %v", err)
	}
	if left, _ := filepath.Glob(filepath.Join(folder, "[^.]*")); len(left) > 0 {
		t.Fatalf("a refused package left %v", left)
	}
	var fetches sync.WaitGroup
	for range 3 {
		fetches.Go(func() {
			path, err := r.install(t.Context(), folder, io.Discard)
			if content, _ := os.ReadFile(path); err != nil || string(content) != "engine" {
				t.Errorf("installed %q, %v", content, err)
			}
		})
	}
	fetches.Wait()
}

func TestFind(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	folder, _ := cacheFolder()
	want := filepath.Join(folder, fileName)
	t.Setenv(PathVariable, want)
	if _, err := Find(); !errors.Is(err, ErrMissing) || !strings.Contains(err.Error(), "auditline-db fetch") {
		t.Errorf("without a library: %v", err)
	}
	if err := errors.Join(os.MkdirAll(folder, 0o700), os.WriteFile(want, nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	for _, setting := range []string{want, folder, ""} {
		t.Setenv(PathVariable, setting)
		if got, err := Find(); got != want {
			t.Errorf("with %s=%s: %s, %v", PathVariable, setting, got, err)
		}
	}
}

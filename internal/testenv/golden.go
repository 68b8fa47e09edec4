package testenv

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

// Golden returns the sample testdata/name. A sample stands for data that users
// have stored, so it is never rewritten: with WRITE_GOLDEN set, only a missing
// one is made, from current.
func Golden(t testing.TB, name string, current []byte) []byte {
	t.Helper()
	path := filepath.Join("testdata", name)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) && os.Getenv("WRITE_GOLDEN") != "" {
		data, err = current, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, current, 0o644))
	}
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// Package library finds and fetches libchdb.so without loading it, so static
// programs can import it.
package library

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

const (
	// Version is the pinned release of chDB.
	Version = "26.7.3-stable.1"
	// PathVariable names the library, or the folder that holds it.
	PathVariable = "CHDB_LIB_PATH"

	fileName = "libchdb.so"
)

// ErrMissing means that the library is in none of the places where it is looked for.
var ErrMissing = errors.New("the ClickHouse library " + fileName + " was not found")

// Remedy tells a user how to get the library.
const Remedy = "run `auditline-db fetch` (it needs npm), set " + PathVariable +
	" to the library, or set AUDITLINE_CLICKHOUSE_DSN to use a server"

var systemFolders = []string{"/usr/local/lib", "/usr/lib", "/usr/lib64"}

// Find returns the library's absolute path. It looks at CHDB_LIB_PATH alone if
// that is set, and else beside the program, in the user's cache and in system folders.
func Find() (string, error) {
	places := places()
	for _, path := range places {
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			return filepath.Abs(path)
		}
	}
	return "", fmt.Errorf("%w at %s: %s", ErrMissing, strings.Join(places, ", "), Remedy)
}

func places() []string {
	if path := os.Getenv(PathVariable); path != "" {
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			path = filepath.Join(path, fileName)
		}
		return []string{path}
	}
	var paths []string
	if program, err := os.Executable(); err == nil {
		paths = append(paths, filepath.Join(filepath.Dir(program), fileName))
	}
	if cache, err := cacheFolder(); err == nil {
		paths = append(paths, filepath.Join(cache, fileName))
	}
	for _, folder := range systemFolders {
		paths = append(paths, filepath.Join(folder, fileName))
	}
	return paths
}

func cacheFolder() (string, error) {
	cache, err := os.UserCacheDir()
	return filepath.Join(cache, "auditline", "chdb-"+Version), err
}

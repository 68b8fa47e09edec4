package testenv

import (
	"cmp"
	"flag"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"pgregory.net/rapid"
)

// Shared returns the path of a third-party sample, which is kept outside the
// repository, in the folder that TEST_SAMPLES names or else beside the checkout.
// The samples are optional, so the test is skipped without them.
func Shared(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(cmp.Or(os.Getenv("TEST_SAMPLES"), filepath.Join(Root(), "..", "shared", "data")), name)
	if _, err := os.Stat(path); err != nil {
		t.Skipf("left out: needs the third-party sample %s", name)
	}
	return path
}

var fixSeed = sync.OnceValue(func() error {
	if flag.Lookup("rapid.seed").Value.String() != "0" {
		return nil
	}
	return flag.Set("rapid.seed", "1")
})

// Check runs a property test with a fixed seed, unless -rapid.seed gives another.
func Check(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	if err := fixSeed(); err != nil {
		t.Fatal(err)
	}
	rapid.Check(t, property)
}

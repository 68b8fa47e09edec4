package progress

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// captureStderr points standard error at a file, and returns what is in it.
func captureStderr(t *testing.T) func() string {
	file, err := os.Create(filepath.Join(t.TempDir(), "stderr"))
	if err != nil {
		t.Fatal(err)
	}
	stderr := os.Stderr
	os.Stderr = file
	t.Cleanup(func() { os.Stderr = stderr; _ = file.Close() })
	return func() string { data, _ := os.ReadFile(file.Name()); return string(data) }
}

func TestNothingIsShownOffATerminal(t *testing.T) {
	written := captureStderr(t)
	for _, bar := range []*Bar{New("reading", 10), NewCount("checking", -1)} {
		bar.Add(5)
		bar.Clear()
		if bar != nil || written() != "" {
			t.Errorf("bar %v wrote %q", bar, written())
		}
	}
}

func TestOnlyLongWorkShowsABar(t *testing.T) {
	written := captureStderr(t)
	bar := &Bar{label: "reading", total: 100, started: time.Now().Add(time.Hour)}
	bar.Add(20)
	if bar.Clear(); written() != "" {
		t.Fatalf("quick work wrote %q", written())
	}
	bar.started = time.Now().Add(-time.Minute)
	if bar.Add(30); !strings.Contains(written(), "reading") || !strings.Contains(written(), "50%") {
		t.Errorf("long work wrote %q", written())
	}
	if bar.Clear(); !strings.HasSuffix(written(), " \r") {
		t.Errorf("the bar is left on the screen: %q", written())
	}
	if bar.Add(1000); bar.done != 100 {
		t.Errorf("a file that grew took the bar to %d", bar.done)
	}
}

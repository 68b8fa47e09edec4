package archive

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/auditline/auditline/internal/checkpoint"
)

const goldenLog = "testdata/v1/web-1/1"

func golden(f *testing.F, path string) []byte {
	data, err := os.ReadFile(path)
	if err != nil {
		f.Fatal(err)
	}
	return data
}

func FuzzSegment(f *testing.F) {
	sample := SegmentAt(goldenLog, 3)
	trail := golden(f, sample.Trail())
	f.Add(trail, golden(f, sample.Bodies()))
	segment := SegmentAt(f.TempDir(), 3)
	f.Fuzz(func(t *testing.T, frames, bodies []byte) {
		for path, data := range map[string][]byte{segment.Trail(): frames, segment.Bodies(): bodies} {
			if err := os.WriteFile(path, data, 0o600); err != nil {
				t.Fatal(err)
			}
		}
		if header, err := parseHeader(bodies); err == nil && !bytes.HasPrefix(bodies, header.append(nil)) {
			t.Fatal("a header has two encodings")
		}
		records := 0
		for span, err := range ReadSegment(segment.Trail()) {
			if err != nil {
				if !isDamage(err) {
					t.Fatalf("not placed: %v", err)
				}
				return
			}
			records += len(span.Records)
		}
		if records > 0 && !bytes.HasPrefix(trail, frames) {
			t.Fatal("other frames passed")
		}
	})
}

func FuzzStatements(f *testing.F) {
	f.Add(golden(f, filepath.Join("testdata/v1", InventoryName)))
	f.Add(golden(f, SegmentAt(goldenLog, 3).Base+PrunedSuffix))
	f.Fuzz(func(t *testing.T, data []byte) {
		if inventory, err := parseInventory("", data); err == nil && inventory.text() != checkpoint.Text(data) {
			t.Fatal("an inventory has two encodings")
		}
		if pruned, err := parsePruned("", data); err == nil && pruned.Text() != checkpoint.Text(data) {
			t.Fatal("a prune statement has two encodings")
		}
	})
}

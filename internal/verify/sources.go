package verify

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unsafe"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/recordfiles"
	"github.com/auditline/auditline/internal/warehouse"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/flowrecord"
)

const tableName = "audit.events"

func tableSource(ctx context.Context, db *warehouse.DB) (source, error) {
	table := source{name: tableName, whole: true}
	ttl, err := db.TTL(ctx)
	if err != nil {
		return source{}, fmt.Errorf("read the TTL of %s: %w", tableName, err)
	}
	table.scan = func(ctx context.Context, c *comparison) error {
		var body []byte
		for stored, err := range db.AllRows(ctx) {
			if err != nil {
				return err
			}
			var complaint string
			if body, err = stored.Event.Append(body[:0]); err != nil {
				complaint = "its columns are no event: " + err.Error()
			} else if len(stored.Disagree) > 0 {
				complaint = "the rest of the row contradicts " + strings.Join(stored.Disagree, ", ")
			}
			c.bar.Add(int64(len(body)))
			at := row{
				id: stored.ID, file: &table.name, digest: events.Digest(unsafe.String(unsafe.SliceData(body), len(body))),
				place: placeOf(&chain.Record{Timestamp: stored.Timestamp, PrevHash: stored.PrevHash, Hash: stored.Hash}),
			}
			if err := c.take(stored.Event.Log(), at, complaint); err != nil {
				return err
			}
		}
		if ttl > 0 {
			// By our own clock, since the server's is not to be trusted. ClickHouse counts in whole seconds.
			c.source.expires = time.Now().Add(time.Second - ttl).UnixNano()
			c.result.note(fmt.Sprintf("%s has a TTL of %v, so older rows may be gone", tableName, ttl))
		}
		return nil
	}
	return table, nil
}

func isRecordFile(name string) bool {
	return !strings.HasPrefix(name, ".") && (strings.HasSuffix(name, ".records") || strings.Contains(name, ".records.")) && !strings.HasSuffix(name, ".tmp")
}

// listRecordFiles returns a file itself, or the RECORDSTREAM files below a folder.
func listRecordFiles(root string) ([]string, error) {
	if info, err := os.Stat(root); err != nil || !info.IsDir() {
		return []string{root}, err
	}
	var paths []string
	// The final separator makes the walk follow a root that is a link.
	err := filepath.WalkDir(root+string(filepath.Separator), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == "lost+found" {
			return fs.SkipDir
		}
		if err == nil && entry.Type().IsRegular() && isRecordFile(entry.Name()) {
			paths = append(paths, path)
		}
		return err
	})
	return paths, err
}

// isRecordsFolder reports whether a folder holds RECORDSTREAM files and no archive.
func isRecordsFolder(dir string) bool {
	if volumes, err := archive.Locate(dir); err != nil || slices.ContainsFunc(volumes, archive.Volume.HoldsAnything) {
		return false
	}
	paths, _ := listRecordFiles(dir)
	return len(paths) > 0
}

func filesSource(roots []string) source {
	files := source{name: strings.Join(roots, ", ")}
	for _, root := range roots {
		info, err := os.Stat(root)
		files.whole = files.whole || err == nil && info.IsDir()
	}
	files.scan = func(ctx context.Context, c *comparison) error {
		// A file that is finished meanwhile changes its name, so the listing is repeated until it has nothing new.
		done := map[string]bool{}
		for more := true; more; {
			more = false
			for _, root := range roots {
				paths, err := listRecordFiles(root)
				if err != nil {
					return err
				}
				for _, path := range paths {
					absolute, err := filepath.Abs(path)
					if err != nil || done[absolute] {
						continue
					}
					done[absolute], more = true, true
					if err := c.scanFile(ctx, path); err != nil {
						return err
					}
				}
			}
		}
		return nil
	}
	return files
}

func (c *comparison) scanFile(ctx context.Context, path string) error {
	unfinished := strings.HasSuffix(path, recordfiles.PartialSuffix)
	file, err := os.Open(path)
	if unfinished && errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	reader := flowrecord.NewReader(&watched{ctx, file, c.bar})
	reader.ReuseRecord = true
	for {
		record, err := reader.Next()
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case errors.As(err, new(*fs.PathError)):
			return err
		case errors.Is(err, io.EOF) || err != nil && unfinished:
			return nil
		case err != nil:
			c.result.add(Finding{Problem: Changed, File: path, Offset: reader.Offset(), Message: err.Error()})
			return nil
		}
		event, claimed, err := recordfiles.Parse(record)
		var complaint string
		if errors.Is(err, recordfiles.ErrDisagrees) {
			complaint = err.Error()
		} else if err != nil {
			c.result.add(Finding{Problem: RowInvented, File: path, Offset: reader.Offset(), Message: "changed or invented: " + err.Error()})
			continue
		}
		at := row{id: claimed.ID, digest: claimed.Digest, place: placeOf(&claimed), file: &path, offset: reader.Offset(), unfinished: unfinished}
		if err := c.take(event.Log(), at, complaint); err != nil {
			return err
		}
	}
}

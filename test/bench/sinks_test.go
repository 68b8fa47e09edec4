package bench

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/spool"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/internal/verify"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/flowrecord"
	"github.com/auditline/auditline/pkg/journal"
)

// The functions here count what a sink holds, outside the timed parts.

// journalContent describes a set of journal files.
type journalContent struct {
	// entries includes journald's own, and sent is those that came through its socket.
	entries, sent int
	// used leaves out empty space, and the hash table that is made for a full file.
	used uint64
}

func readJournal(t *testing.T, paths []string) (content journalContent) {
	for _, path := range paths {
		reader, err := journal.Open(path)
		must(t, err)
		content.used += reader.Header().TailObjectOffset - reader.Header().DataHashTableSize
		var entry journal.Entry
		for err = reader.Next(&entry); err == nil; err = reader.Next(&entry) {
			content.entries++
			if slices.Contains(entry.Fields, events.Field{Name: "_TRANSPORT", Value: "journal"}) {
				content.sent++
			}
		}
		must(t, unlessEOF(err), reader.Close())
	}
	return content
}

func unlessEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// countSpooled counts the datagrams in a spool.
func countSpooled(t *testing.T, dir string) (count int) {
	s, _, err := spool.Open(spool.Options{Dir: dir, Host: hostName, Limit: 1 << 40, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	defer s.Close()
	log := s.Logs()[0]
	cursor := log.Read(0)
	defer cursor.Close()
	for {
		frame, err := cursor.Next()
		if err != nil {
			must(t, unlessEOF(err))
			return count
		}
		must(t, frame.Batch(log.ID.ID).Each(func(event *events.Event, _ string) error {
			if event.Type == events.TypeJournal || event.Type == events.TypeFez {
				count++
			}
			return nil
		}))
	}
}

func countRows(dsn stage.Secret, where string) (int, error) {
	answer, err := clickhouse.Try(dsn, "SELECT count() FROM audit.events "+where)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(answer)
}

// requireSentRows leaves out what the pipeline has reported about itself.
func requireSentRows(t *testing.T, dsn stage.Secret, want int) {
	t.Helper()
	found, err := countRows(dsn, fmt.Sprintf("WHERE type IN (%d, %d)", events.TypeJournal, events.TypeFez))
	must(t, err)
	requireCount(t, "audit.events", found, want)
}

// countRecords reads a RECORDSTREAM file to its end.
func countRecords(t *testing.T, path string) (count int) {
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	reader := flowrecord.NewReader(file)
	reader.ReuseRecord = true
	for _, err = reader.Next(); err == nil; _, err = reader.Next() {
		count++
	}
	must(t, unlessEOF(err))
	return count
}

// countFinishedRecords counts the records of a stopped exporter.
func countFinishedRecords(t *testing.T, dir string) (count int) {
	eachFile(t, dir, func(path string, _ int64) {
		if strings.HasSuffix(path, ".records") {
			count += countRecords(t, path)
		}
	})
	return count
}

// countVerified reads the output of verify --json.
func countVerified(t *testing.T, output []byte) int {
	var result verify.Result
	must(t, json.Unmarshal(output, &result))
	for _, log := range result.Logs {
		if !result.KeyChecked || log.Unsigned > 0 {
			t.Fatalf("the archive of %s is not signed to its end", log.Host)
		}
	}
	return int(result.Records)
}

func eachFile(t *testing.T, dir string, visit func(path string, size int64)) {
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			visit(path, info.Size())
		}
		return err
	}))
}

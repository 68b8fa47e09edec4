// Package archivetest builds real archives for tests.
package archivetest

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// Deployment is the id that Open uses unless it is given another.
	Deployment = "test"
	// Epoch is the time of the event with seq 0. Events are a second apart.
	Epoch = 1_700_000_000
)

// TB is what testing.TB and rapid.T share.
type TB = rapid.TB

// Must fails the test on error.
func Must(t TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Signer makes a new key.
func Signer(t TB) *checkpoint.Signer {
	t.Helper()
	private, _, err := checkpoint.Generate("test")
	Must(t, err)
	signer, err := checkpoint.ParseSigner(private)
	Must(t, err)
	return signer
}

// Event returns the same event for the same arguments.
func Event(log events.Log, seq uint64) events.Event {
	return events.Event{
		Host: log.Host, LogID: log.ID, Seq: seq, Time: int64(Epoch+seq) * 1e9, Type: events.TypeJournal,
		Actor: "user" + strconv.FormatUint(seq%7, 10), Action: "stop", Target: fmt.Sprintf("unit-%d.service", seq),
		Fields: []events.Field{{Name: "MESSAGE", Value: fmt.Sprintf("message %d.", seq)}},
	}
}

// Chain makes the runs of one log.
type Chain struct {
	Log  events.Log
	Head chain.Head
	// Edit, if set, changes each event that Next makes.
	Edit func(*events.Event)
}

// NewChain starts a collected log.
func NewChain(host string, id uint64) *Chain {
	return &Chain{Log: events.Log{Host: host, ID: id}, Head: chain.Head{Kind: chain.Collected}}
}

// Next chains n more events.
func (c *Chain) Next(t TB, n int) archive.Block {
	t.Helper()
	list := make([]events.Event, n)
	for i := range list {
		if list[i] = Event(c.Log, c.Head.Next+uint64(i)+1); c.Edit != nil {
			c.Edit(&list[i])
		}
	}
	batch, err := events.NewBatch(c.Log, list)
	Must(t, err)
	block := archive.Block{Run: chain.Run{Before: c.Head.Clone(), Batch: batch}, Span: chain.Span{Log: c.Log}}
	Must(t, batch.Each(func(event *events.Event, body string) error {
		block.Span.Records = append(block.Span.Records, c.Head.Add(event, body))
		return nil
	}))
	block.Run.After = c.Head.Clone()
	return block
}

// Open opens a writer.
func Open(t TB, options archive.Options) *archive.Writer {
	t.Helper()
	if options.Deployment == "" {
		options.Deployment = Deployment
	}
	writer, err := archive.OpenWriter(options)
	Must(t, err)
	return writer
}

// Append appends blocks without committing them.
func Append(t TB, writer *archive.Writer, blocks ...archive.Block) {
	t.Helper()
	for i := range blocks {
		Must(t, writer.Append(&blocks[i].Run, blocks[i].Span))
	}
}

// EndSegments commits, and makes the next records start new segments.
func EndSegments(t TB, writer *archive.Writer) {
	t.Helper()
	Must(t, writer.Release(func(events.Log) bool { return true }))
}

// Segment names a segment of a volume.
func Segment(dir string, log events.Log, first uint64) archive.Segment {
	return archive.SegmentAt(filepath.Join(dir, archive.LogPath(log)), first)
}

// Rewrite replaces a file's content with what edit makes of it.
func Rewrite(t TB, path string, edit func([]byte) []byte) {
	t.Helper()
	data, err := os.ReadFile(path)
	Must(t, err)
	Must(t, os.WriteFile(path, edit(data), 0o600))
}

// Files lists the files below dir, in order.
func Files(t TB, dir string) []string {
	t.Helper()
	var paths []string
	Must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			paths = append(paths, path)
		}
		return err
	}))
	return paths
}

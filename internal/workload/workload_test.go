package workload_test

import (
	"bytes"
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/send"
	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/source/socket"
	"github.com/auditline/auditline/internal/testenv/sourcetest"
	"github.com/auditline/auditline/internal/workload"
)

func TestSeedDecidesTheEntries(t *testing.T) {
	for _, generator := range []func(uint64) workload.Entries{workload.Fez, workload.Varied} {
		same := func(a, b uint64) bool {
			return slices.EqualFunc(workload.Datagrams(generator(a), 500), workload.Datagrams(generator(b), 500), bytes.Equal)
		}
		if !same(1, 1) || same(1, 2) {
			t.Error("the entries do not follow from the seed")
		}
	}
}

func TestDayCanBeSentAndLastsADay(t *testing.T) {
	var day bytes.Buffer
	start := time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)
	if err := workload.WriteDay(&day, 1, start, 3000); err != nil {
		t.Fatal(err)
	}
	hours, programs := map[int]int{}, map[string]bool{}
	for line := range bytes.Lines(day.Bytes()) {
		fields, err := send.ParseLine(line)
		if err != nil || bytes.Contains(line, []byte("%!")) {
			t.Fatalf("%s: %v", line, err)
		}
		entry := source.Entry{Fields: fields}
		at, _ := time.Parse(time.RFC3339, sourcetest.Value(entry, send.FieldTime))
		hours[int(at.Sub(start).Hours())]++
		programs[sourcetest.Value(entry, "SYSLOG_IDENTIFIER")] = true
	}
	if len(hours) != 24 || hours[12] < 2*hours[0] || !programs["fez"] || !programs["sshd"] || !programs["sudo"] {
		t.Errorf("hours %v, programs %v", hours, programs)
	}
}

func TestSendGoesOnWhereItWasStopped(t *testing.T) {
	path := filepath.Join(t.TempDir(), strings.Repeat("long", 30))
	listener, err := socket.Listen(socket.Options{Path: path})
	if err != nil {
		t.Fatal(err)
	}
	datagrams := workload.Datagrams(workload.Numbered(workload.Varied(1)), 30_000)
	brief, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	sent, err := workload.Send(brief, path, datagrams)
	if !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("with nobody reading: sent %d, %v", sent, err)
	}
	var sink sourcetest.Sink
	sourcetest.Background(t, func(ctx context.Context) error { return listener.Run(ctx, &sink) })
	if _, err := workload.SendAt(t.Context(), path, datagrams[sent:], 200_000); err != nil {
		t.Fatal(err)
	}
	for i, index := range sourcetest.Values(sink.Await(t, len(datagrams)), workload.IndexField) {
		if index != strconv.Itoa(i) {
			t.Fatalf("entry %d has index %s", i, index)
		}
	}
}

package bench

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/recordfiles"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/flowrecord"
)

const (
	// pythonVariable names a Python that can import flow.record.
	pythonVariable = "BENCH_PYTHON"
	absentPeer     = "absent: set " + pythonVariable
	// passes is how often we go over the records for each time that the peer does.
	passes = 20
)

var (
	recordsWriting = measure{"RECORDSTREAM writing, records/s", "flow.record", "50×"}
	recordsReading = measure{"RECORDSTREAM reading, records/s", "flow.record", "50×"}
)

func (b *bench) recordstream(t *testing.T, l load) {
	batch, err := newHost(hostName, describe(t, l.entries, b.events/passes), 0).chainNext(b.events / passes)
	must(t, err)
	records, source := batch.span.Records, filepath.Join(t.TempDir(), "events.records")
	writeRecords(t, source, records)

	writing, reading, python := recordsWriting, recordsReading, os.Getenv(pythonVariable)
	if python == "" {
		writing.peer, reading.peer = absentPeer, absentPeer
	}
	sides := []func(*testing.T){func(t *testing.T) {
		dir, started := t.TempDir(), startClock(t)
		for pass := range passes {
			writeRecords(t, filepath.Join(dir, fmt.Sprint(pass, ".records")), records)
		}
		written := perSecond(passes*len(records), started)
		started = startClock(t)
		requireCount(t, "our files", countFinishedRecords(t, dir), passes*len(records))
		b.report.ours(writing, l.name, written)
		b.report.ours(reading, l.name, perSecond(passes*len(records), started))
	}}
	if python != "" {
		sides = append(sides, func(t *testing.T) {
			copied := filepath.Join(t.TempDir(), "copy.records")
			ran := timeCommand(t, exec.Command(python, filepath.Join("testdata", "time_flow_record.py"), source, copied))
			var count int
			var readSeconds, writeSeconds float64
			_, err := fmt.Sscan(string(ran.output), &count, &readSeconds, &writeSeconds)
			must(t, err)
			requireCount(t, "what flow.record read", count, len(records))
			requireCount(t, "flow.record's file", countRecords(t, copied), len(records))
			b.report.theirs(writing, l.name, float64(count)/writeSeconds)
			b.report.theirs(reading, l.name, float64(count)/readSeconds)
		})
	}
	b.alternate(t, sides...)
}

// writeRecords does an exporter's work from the encoded events on, without its sync.
func writeRecords(t *testing.T, path string, records []chain.Record) {
	file, err := os.Create(path)
	must(t, err)
	writer := flowrecord.NewWriter(file)
	var builder recordfiles.Builder
	var event events.Event
	for i := 0; i < len(records) && err == nil; i++ {
		if _, err = event.Decode(records[i].Body); err == nil {
			err = writer.Write(builder.Build(&event, &records[i]))
		}
	}
	must(t, err, writer.Flush(), file.Close())
}

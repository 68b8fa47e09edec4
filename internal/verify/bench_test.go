package verify_test

import (
	"fmt"
	"iter"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/archive"
	at "github.com/auditline/auditline/internal/archive/archivetest"
	"github.com/auditline/auditline/internal/workload"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/fez"
)

// fezChain makes fez events with the fields that a collector adds.
func fezChain(b *testing.B) *at.Chain {
	next, stop := iter.Pull(workload.Fez(1))
	b.Cleanup(stop)
	c := at.NewChain("web-1.example.com", 1_700_000_000_123)
	c.Edit = func(e *events.Event) {
		fields, _ := next()
		e.Fields = slices.Concat(fields, []events.Field{
			{Name: "_BOOT_ID", Value: "5f1c2a7e9b3d4c6f8a0e1d2c3b4a5968"}, {Name: "_MACHINE_ID", Value: "0a1b2c3d4e5f60718293a4b5c6d7e8f9"},
			{Name: "_HOSTNAME", Value: e.Host}, {Name: "_UID", Value: "1000"}, {Name: "_GID", Value: "1000"},
			{Name: "_PID", Value: fmt.Sprint(1000 + e.Seq/2)}, {Name: "_COMM", Value: "fez"}, {Name: "_EXE", Value: "/usr/bin/fez"},
			{Name: "_CMDLINE", Value: "fez services restart"},
		})
		events.SortFields(e.Fields)
		record, _ := fez.FromFields(e.Fields)
		e.Type, e.Time = events.TypeFez, e.Time+int64(e.Seq*7919%1e6)*1e3
		e.Actor, e.Action, e.Target, e.Outcome = record.Actor, string(record.AppendAction(nil)), string(record.AppendTarget(nil)), record.Outcome()
	}
	return c
}

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	at.Must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkVerify checks one log of fez events, written in runs of several sizes.
func BenchmarkVerify(b *testing.B) {
	for _, run := range []int{1, 16, 512} {
		b.Run(fmt.Sprint("run=", run), func(b *testing.B) {
			f := &fixture{t: b, dir: b.TempDir(), signer: at.Signer(b), web: fezChain(b)}
			w := at.Open(b, archive.Options{Dir: f.dir, Signer: f.signer})
			records := min(run*20_000, 200*512)
			for range records / run {
				at.Append(b, w, f.web.Next(b, run))
			}
			at.Must(b, w.Close())
			start := cpuTime(b)
			for b.Loop() {
				wantIntact(b, f.verify(), uint64(records))
			}
			b.ReportMetric(float64(records*b.N)/(cpuTime(b)-start).Seconds(), "records/cpu-s")
			b.ReportMetric(float64(records*b.N)/b.Elapsed().Seconds(), "records/s")
			var size int64
			for _, path := range at.Files(b, f.dir) {
				info, err := os.Stat(path)
				at.Must(b, err)
				size += info.Size()
			}
			b.ReportMetric(float64(size)/float64(records), "bytes/event")
		})
	}
}

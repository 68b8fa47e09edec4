package warehouse

import (
	"cmp"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/rules"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/workload"
	"github.com/auditline/auditline/pkg/events"
)

var trusted = fields("_BOOT_ID", "0f1e2d3c4b5a69788796a5b4c3d2e1f0", "_MACHINE_ID", "a1b2c3d4e5f60718293a4b5c6d7e8f90", "_HOSTNAME", "web-1",
	"_PID", "4242", "_UID", "0", "_GID", "0", "_COMM", "fez", "_EXE", "/usr/bin/fez", "_CMDLINE", "fez service restart", "_TRANSPORT", "journal")

// generate calls take with spans that hold size records in all, until it has made total.
func generate(b *testing.B, entries workload.Entries, hosts, total, size int, take func([]chain.Span)) {
	set, err := rules.Load()
	must(b, err)
	ends := make([]chain.Link, hosts)
	spans := make([]chain.Span, hosts)
	start, made := time.Now().Add(-time.Duration(total)*20*time.Microsecond), 0
	for entry := range entries {
		// An attempt and its result stay on one host.
		host := made / 2 % hosts
		event := events.Event{
			Host: fmt.Sprint("web-", host), LogID: 1, Seq: ends[host].Next + 1,
			Time: start.UnixNano() + int64(made)*20_000 + int64(made*made%9973), Fields: append(entry, trusted...),
		}
		events.SortFields(event.Fields)
		set.Describe(&event)
		body, err := event.Append(nil)
		must(b, err)
		spans[host] = chain.Span{Log: event.Log(), Records: append(spans[host].Records, ends[host].Add(&event, string(body)))}
		if made++; made%size == 0 || made == total {
			take(spans)
			spans = make([]chain.Span, hosts)
		}
		if made == total {
			return
		}
	}
}

func ownCPU(b *testing.B) time.Duration {
	var usage syscall.Rusage
	must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func (f fixture) engineCPU() time.Duration {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", f.server.PID()))
	must(f.t, err)
	_, rest, _ := strings.Cut(string(stat), ") ")
	var user, system int64
	_, err = fmt.Sscan(strings.Join(strings.Fields(rest)[11:13], " "), &user, &system)
	must(f.t, err)
	return time.Duration(user+system) * 10 * time.Millisecond
}

func benchRows(b *testing.B) int {
	rows, err := strconv.Atoi(cmp.Or(os.Getenv("BENCH_ROWS"), "200000"))
	must(b, err)
	return rows
}

// BenchmarkInsert inserts BENCH_ROWS rows, whatever b.N is, and reports CPU
// time for each, with the merges that they cause.
func BenchmarkInsert(b *testing.B) {
	for name, entries := range map[string]workload.Entries{"fez": workload.Fez(1), "varied": workload.Varied(1)} {
		for _, size := range []int{2_000, 20_000} {
			b.Run(fmt.Sprintf("%s/%d", name, size), func(b *testing.B) {
				f, rows := setUp(b), benchRows(b)
				w := f.NewWriter()
				var writer, waited time.Duration
				before := f.engineCPU()
				generate(b, entries, 1, rows, size, func(spans []chain.Span) {
					cpu, start := ownCPU(b), time.Now()
					f.insert(w, len(spans[0].Records), spans...)
					writer, waited = writer+ownCPU(b)-cpu, waited+time.Since(start)
				})
				testenv.Eventually(b, func() error {
					if n := f.sql("SELECT count() FROM system.merges"); n != "0" {
						return fmt.Errorf("%s merges", n)
					}
					return nil
				})
				size, err := strconv.ParseFloat(f.sql("SELECT sum(bytes_on_disk) / sum(rows) FROM system.parts WHERE active AND table = 'events'"), 64)
				must(b, err)
				b.ReportMetric(float64(f.engineCPU()-before)/float64(rows), "engine-ns/row")
				b.ReportMetric(float64(writer)/float64(rows), "writer-ns/row")
				b.ReportMetric(float64(waited)/float64(rows), "ns/op")
				b.ReportMetric(size, "disk-B/row")
			})
		}
	}
}

// BenchmarkViews times each view over BENCH_ROWS rows from 100 hosts, half of them fez records.
func BenchmarkViews(b *testing.B) {
	f, rows := setUp(b), benchRows(b)
	w := f.NewWriter()
	fez, varied := workload.Fez(1), workload.Varied(1)
	both := func(yield func([]events.Field) bool) {
		made := 0
		for entry := range fez {
			if made++; made > rows/2 || !yield(entry) {
				break
			}
		}
		varied(yield)
	}
	generate(b, both, 100, rows, 50_000, func(spans []chain.Span) {
		_, err := w.Insert(b.Context(), f.ticket(), spans)
		must(b, err)
	})
	for _, c := range viewCases {
		b.Run(c.view, func(b *testing.B) {
			for b.Loop() {
				f.sql("SELECT * FROM audit." + c.view + " FORMAT Null")
			}
		})
	}
	b.Run("read-back", func(b *testing.B) {
		for b.Loop() {
			for _, err := range f.AllRows(b.Context()) {
				must(b, err)
			}
		}
	})
}

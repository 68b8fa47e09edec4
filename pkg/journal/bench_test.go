package journal_test

import (
	"bufio"
	"io"
	"os/exec"
	"testing"

	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/internal/workload"
	"github.com/auditline/auditline/pkg/journal"
)

// BenchmarkFileToJSON has us and journalctl turn the same file into JSON.
func BenchmarkFileToJSON(b *testing.B) {
	const count = 20000
	for name, entries := range map[string]workload.Entries{"fez": workload.Fez(1), "varied": workload.Varied(1)} {
		j := journald.Start(b, journald.Options{})
		if _, err := workload.Send(b.Context(), j.Socket, workload.Datagrams(entries, count)); err != nil {
			b.Fatal(err)
		}
		j.Sync()
		j.Stop()
		path := j.Files()[0]
		for reader, convert := range map[string]func() error{
			"ours":       func() error { return toJSON(path, count) },
			"journalctl": func() error { return exec.Command("journalctl", "-ojson", "--all", "--file", path).Run() },
		} {
			b.Run(name+"/"+reader, func(b *testing.B) {
				for b.Loop() {
					if err := convert(); err != nil {
						b.Fatal(err)
					}
				}
				b.ReportMetric(float64(count*b.N)/b.Elapsed().Seconds(), "entries/s")
			})
		}
	}
}

func toJSON(path string, count int) error {
	reader, err := journal.Open(path)
	if err != nil {
		return err
	}
	defer reader.Close()
	output := bufio.NewWriterSize(io.Discard, 64<<10)
	var entry journal.Entry
	for range count {
		if err := reader.Next(&entry); err != nil {
			return err
		}
		if _, err := output.Write(journal.AppendJSON(output.AvailableBuffer(), &entry)); err != nil {
			return err
		}
	}
	return output.Flush()
}

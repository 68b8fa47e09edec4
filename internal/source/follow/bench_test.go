package follow_test

import (
	"context"
	"testing"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/source/follow"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/internal/workload"
)

// countdown ends a run once it has had enough entries.
type countdown struct {
	left int
	done func()
}

func (*countdown) Position(string) []byte { return nil }

func (c *countdown) Take(_ context.Context, d source.Delivery) error {
	if c.left -= len(d.Entries); c.left <= 0 {
		c.done()
	}
	return nil
}

func BenchmarkCatchUp(b *testing.B) {
	const count = 30000
	j := journald.Start(b, journald.Options{Conf: []string{"SystemMaxFileSize=4M"}})
	_, err := workload.Send(b.Context(), j.Socket, workload.Datagrams(workload.Varied(1), count))
	must(b, err)
	j.Sync()
	for b.Loop() {
		ctx, cancel := context.WithCancel(b.Context())
		must(b, follow.Run(ctx, follow.Options{Dirs: []string{j.VarDir}}, &countdown{left: count, done: cancel}))
	}
	b.ReportMetric(float64(count*b.N)/b.Elapsed().Seconds(), "entries/s")
}

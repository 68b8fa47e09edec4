package status

import (
	"fmt"
	"log/slog"
	"testing"

	"github.com/auditline/auditline/internal/broker"
	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/pkg/events"
)

// BenchmarkCheckFleet reads 10,000 heads from a real broker.
func BenchmarkCheckFleet(b *testing.B) {
	const hosts = 10_000
	must := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	server, err := broker.Start(b.TempDir(), slog.New(slog.DiscardHandler))
	must(err)
	defer server.Stop()
	nats, err := bus.DialBare(server.Settings(), bus.RoleOperator)
	must(err)
	defer nats.Close()
	must(nats.Create(b.Context(), stage.Defaults[bus.Layout](), "fleet", bus.Original))
	_, err = nats.Load(b.Context())
	must(err)
	for i := range hosts {
		head := chain.Head{Kind: chain.Collected}
		head.Add(&events.Event{Seq: 1, Time: 1}, "")
		run := chain.Restate(events.Log{Host: fmt.Sprint("host-", i), ID: 1}, head)
		_, err := nats.Append(b.Context(), &run, 0)
		must(err)
	}
	for b.Loop() {
		found, err := Check(b.Context(), nats, defaults)
		if must(err); len(found.Hosts) != hosts {
			b.Fatalf("%d hosts", len(found.Hosts))
		}
	}
}

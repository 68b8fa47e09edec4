package group

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// Metrics are those that every sink has.
type Metrics struct {
	// Events counts what the sink has written.
	Events      prometheus.Counter
	partitions  prometheus.Gauge
	deadLetters prometheus.Counter
}

// NewMetrics registers a sink's metrics.
func NewMetrics(registerer prometheus.Registerer, sink string) *Metrics {
	factory := promauto.With(prometheus.WrapRegistererWith(prometheus.Labels{"sink": sink}, registerer))
	return &Metrics{
		Events: factory.NewCounter(prometheus.CounterOpts{
			Name: "auditline_sink_events_total", Help: "Events written to the sink.",
		}),
		partitions: factory.NewGauge(prometheus.GaugeOpts{
			Name: "auditline_sink_partitions", Help: "Partitions that this replica is working on.",
		}),
		deadLetters: factory.NewCounter(prometheus.CounterOpts{
			Name: "auditline_sink_dead_letters_total", Help: "Messages of CHAINED that the sink set aside.",
		}),
	}
}

// Working counts a term's partitions until the returned function is called.
func (m *Metrics) Working(term *Term) (done func()) {
	m.partitions.Set(float64(len(term.Partitions)))
	return func() { m.partitions.Set(0) }
}

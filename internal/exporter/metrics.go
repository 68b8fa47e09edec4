package exporter

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/group"
)

type tableMetrics struct {
	sink     *group.Metrics
	failures prometheus.Counter
	duration prometheus.Histogram
}

func newTableMetrics(registerer prometheus.Registerer) *tableMetrics {
	factory := promauto.With(registerer)
	return &tableMetrics{
		sink: group.NewMetrics(registerer, bus.SinkClickHouse),
		failures: factory.NewCounter(prometheus.CounterOpts{
			Name: "auditline_exporter_insert_failures_total", Help: "Inserts that failed, and will be repeated.",
		}),
		duration: factory.NewHistogram(prometheus.HistogramOpts{
			Name: "auditline_exporter_insert_seconds", Help: "Time of each successful insert.",
			Buckets: prometheus.ExponentialBuckets(0.01, 2, 10),
		}),
	}
}

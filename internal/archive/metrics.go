package archive

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// Metrics counts a writer's work. It may serve one writer after another.
type Metrics struct {
	bytes, segments, checkpoints, setAside, damaged prometheus.Counter
	lastCheckpoint                                  prometheus.Gauge
}

// NewMetrics registers the archive's metrics. The registry may be nil.
func NewMetrics(registry prometheus.Registerer) *Metrics {
	factory := promauto.With(registry)
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: "auditline_chainer_archive_" + name, Help: help})
	}
	return &Metrics{
		bytes:       counter("bytes_total", "Bytes of records and bodies written."),
		segments:    counter("segments_total", "Segments started."),
		checkpoints: counter("checkpoints_total", "Checkpoints written."),
		setAside:    counter("set_aside_bytes_total", "Bytes of torn or unauthenticated tails that were set aside at start."),
		damaged:     counter("damaged_segments_total", "Committed segments that were found changed or missing at start."),
		lastCheckpoint: factory.NewGauge(prometheus.GaugeOpts{
			Name: "auditline_chainer_archive_last_checkpoint_timestamp_seconds", Help: "When a checkpoint was last written.",
		}),
	}
}

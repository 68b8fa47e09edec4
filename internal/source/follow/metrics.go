package follow

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/auditline/auditline/internal/source"
)

type metrics struct {
	entries, copies       prometheus.Counter
	lost                  *prometheus.CounterVec
	openFiles, unreadable prometheus.Gauge
}

func newMetrics(registerer prometheus.Registerer) *metrics {
	const prefix = "auditline_collector_journal_"
	factory := promauto.With(registerer)
	m := &metrics{
		entries: factory.NewCounter(prometheus.CounterOpts{
			Name: prefix + "entries_total", Help: "Entries read from journal files, before the filter.",
		}),
		copies: factory.NewCounter(prometheus.CounterOpts{
			Name: prefix + "copies_total", Help: "Entries passed over because a flush or a rotation wrote them a second time.",
		}),
		lost: factory.NewCounterVec(prometheus.CounterOpts{
			Name: prefix + "lost_total", Help: "Entries that were deleted or damaged before they were read.",
		}, []string{"reason"}),
		openFiles: factory.NewGauge(prometheus.GaugeOpts{
			Name: prefix + "open_files", Help: "Journal files that are unread or still written to.",
		}),
		unreadable: factory.NewGauge(prometheus.GaugeOpts{
			Name: prefix + "unreadable_files", Help: "Journal files and folders that cannot be opened.",
		}),
	}
	m.lost.WithLabelValues(source.LossVacuumed)
	m.lost.WithLabelValues(source.LossUnreadable)
	return m
}

package syncer

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	requests    *prometheus.CounterVec
	served      prometheus.Counter
	rounds      *prometheus.CounterVec
	moved       *prometheus.CounterVec
	lastSuccess *prometheus.GaugeVec
}

func newMetrics(registerer prometheus.Registerer) *metrics {
	factory := promauto.With(registerer)
	return &metrics{
		requests: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "auditline_syncer_requests_total", Help: "Requests, by command and status.",
		}, []string{"command", "status"}),
		served: factory.NewCounter(prometheus.CounterOpts{
			Name: "auditline_syncer_served_events_total", Help: "Events in answers to peers.",
		}),
		rounds: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "auditline_syncer_rounds_total", Help: "Syncs with a configured peer, by whether they succeeded.",
		}, []string{"peer", "result"}),
		moved: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "auditline_syncer_synced_events_total", Help: "Events pushed to or pulled from a configured peer.",
		}, []string{"peer", "direction"}),
		lastSuccess: factory.NewGaugeVec(prometheus.GaugeOpts{
			Name: "auditline_syncer_last_success_timestamp_seconds", Help: "When a sync with a configured peer last succeeded, or 0.",
		}, []string{"peer"}),
	}
}

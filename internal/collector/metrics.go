package collector

import (
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/spool"
)

type metrics struct {
	factory promauto.Factory

	events, filtered, dropped, published, newLogs prometheus.Counter
	losses, lost                                  *prometheus.CounterVec
	spoolFull                                     prometheus.Gauge
	syncWait                                      prometheus.Histogram

	mu      sync.Mutex
	chained map[*spool.Log]uint64
}

func newMetrics(registerer prometheus.Registerer) *metrics {
	factory := promauto.With(prometheus.WrapRegistererWithPrefix("auditline_collector_", registerer))
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	byReason := func(name, help string) *prometheus.CounterVec {
		vector := factory.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{"reason"})
		for _, reason := range []string{
			source.LossUncleanStart, source.LossSpoolFull, source.LossSpoolDamaged, source.LossRefused, source.LossVacuumed, source.LossUnreadable,
		} {
			vector.WithLabelValues(reason)
		}
		return vector
	}
	return &metrics{
		factory:   factory,
		chained:   map[*spool.Log]uint64{},
		events:    counter("events_total", "Events handed to the spool."),
		filtered:  counter("filtered_total", "Entries that the filter left out."),
		dropped:   counter("dropped_total", "Datagrams dropped because the spool was full."),
		published: counter("messages_total", "Messages published to RAW."),
		newLogs:   counter("new_logs_total", "Logs that could not go on, and were replaced."),
		losses:    byReason("loss_events_total", "Loss events recorded."),
		lost:      byReason("lost_entries_total", "Entries lost, where their number is known."),
		spoolFull: factory.NewGauge(prometheus.GaugeOpts{Name: "spool_full", Help: "1 while entries find the spool full."}),
		syncWait: factory.NewHistogram(prometheus.HistogramOpts{
			Name: "sync_wait_seconds", Help: "How long the oldest event of each sync waited for it: what a kill would lose.",
			Buckets: []float64{.005, .01, .015, .02, .03, .05, .1, .25, 1},
		}),
	}
}

func (m *metrics) watch(s *spool.Spool, limit int64) {
	gauge := func(name, help string, value func() float64) {
		m.factory.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, value)
	}
	gauge("spool_bytes", "Size of the spool.", func() float64 { return float64(s.Size()) })
	gauge("spool_limit_bytes", "Size at which the spool is full.", func() float64 { return float64(limit) })
	gauge("synced_events", "Events of the current log that are, or were, synced in the spool.", func() float64 {
		logs := s.Logs()
		return float64(logs[len(logs)-1].Synced().Next)
	})
	gauge("unchained_events", "Spooled events that are not known to be chained.", m.unchained)
}

func (m *metrics) unchained() (total float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for log, chained := range m.chained {
		total += float64(log.Synced().Next - chained)
	}
	return total
}

func (m *metrics) setChained(log *spool.Log, count uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.chained[log] = count
}

func (m *metrics) forget(log *spool.Log) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.chained, log)
}

func (m *metrics) observeSync(waited time.Duration) { m.syncWait.Observe(waited.Seconds()) }

func (m *metrics) countLoss(loss source.Loss) {
	m.losses.WithLabelValues(loss.Reason).Inc()
	m.lost.WithLabelValues(loss.Reason).Add(float64(loss.Count))
}

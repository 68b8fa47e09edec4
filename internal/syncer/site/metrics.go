package site

import (
	"context"
	"math"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

const scrapeTimeout = 2 * time.Second

type metrics struct {
	added, repeated, refused, mirrored prometheus.Counter
	conflicts, divergences             prometheus.Counter
}

func newMetrics(registerer prometheus.Registerer, s *Site) *metrics {
	factory := promauto.With(registerer)
	received := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "auditline_syncer_received_events_total", Help: "Events from peers, by what became of them.",
	}, []string{"result"})
	// Read from the broker, so that it also shows what `auditline sync` or another replica found.
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "auditline_syncer_diverged_logs", Help: "Logs for which a peer has shown a different or shorter history, until acknowledged.",
	}, func() float64 {
		ctx, cancel := context.WithTimeout(context.Background(), scrapeTimeout)
		defer cancel()
		marks, err := s.entries(ctx, divergedPrefix)
		if err != nil {
			return math.NaN()
		}
		return float64(len(marks))
	})
	return &metrics{
		added: received.WithLabelValues("added"), repeated: received.WithLabelValues("repeated"),
		refused: received.WithLabelValues("refused"), mirrored: received.WithLabelValues("mirrored"),
		conflicts: factory.NewCounter(prometheus.CounterOpts{
			Name: "auditline_syncer_conflicts_total", Help: "Events offered under a seq that holds other content.",
		}),
		divergences: factory.NewCounter(prometheus.CounterOpts{
			Name: "auditline_syncer_divergences_total", Help: "Times that a peer showed a different or shorter history.",
		}),
	}
}

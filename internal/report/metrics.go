package report

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

func registerSigning(registerer prometheus.Registerer, signing bool) {
	gauge := promauto.With(registerer).NewGauge(prometheus.GaugeOpts{
		Name: "auditline_chainer_signing", Help: "1 if the chainer has a key to sign checkpoints with.",
	})
	if signing {
		gauge.Set(1)
	}
}

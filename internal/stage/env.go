package stage

import (
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"
)

// Env is what a stage gets from the program that runs it.
type Env struct {
	Log *slog.Logger
	// Metrics takes the stage's metrics, named auditline_<stage>_..., with no label per host.
	Metrics prometheus.Registerer
	// Ready reports nil while the stage accepts work, and otherwise why it does not.
	Ready func(error)
}

// Detached returns an Env whose metrics and readiness go nowhere.
func Detached(log *slog.Logger) Env {
	return Env{Log: log, Metrics: prometheus.NewRegistry(), Ready: func(error) {}}
}

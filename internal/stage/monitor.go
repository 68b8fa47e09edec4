package stage

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/http/pprof"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/auditline/auditline/internal/version"
)

const httpTimeout = 5 * time.Second

// Monitor gathers the metrics and readiness of the stages in one process.
type Monitor struct {
	registry *prometheus.Registry
	build    *prometheus.GaugeVec
	ready    *prometheus.GaugeVec

	mu      sync.Mutex
	reasons map[string]error
}

// NewMonitor returns a monitor with the process's own metrics.
func NewMonitor() *Monitor {
	m := &Monitor{
		registry: prometheus.NewRegistry(),
		reasons:  map[string]error{},
		build: prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Name: "auditline_build_info", Help: "Always 1; the labels name the stage and its version.",
		}, []string{"stage", "version"}),
		ready: prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Name: "auditline_ready", Help: "1 while the stage accepts work.",
		}, []string{"stage"}),
	}
	m.registry.MustRegister(m.build, m.ready, collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

// Env adds a stage, which is not ready until it says so.
func (m *Monitor) Env(name string, log *slog.Logger) Env {
	m.build.WithLabelValues(name, version.String()).Set(1)
	report := func(reason error) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.reasons[name] = reason
		if reason == nil {
			m.ready.WithLabelValues(name).Set(1)
		} else {
			m.ready.WithLabelValues(name).Set(0)
		}
	}
	report(errors.New("starting"))
	return Env{Log: log, Metrics: m.registry, Ready: report}
}

// Ready returns nil when every stage is ready, and otherwise their reasons.
func (m *Monitor) Ready() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	var reasons []error
	for _, name := range slices.Sorted(maps.Keys(m.reasons)) {
		if reason := m.reasons[name]; reason != nil {
			reasons = append(reasons, fmt.Errorf("%s: %w", name, reason))
		}
	}
	return errors.Join(reasons...)
}

// Listen serves /metrics, /healthz and /readyz on addr, unless addr is empty.
func (m *Monitor) Listen(addr string) (stop func(), err error) {
	if addr == "" {
		return func() {}, nil
	}
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("AUDITLINE_METRICS_ADDR: %w", err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := m.Ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ready")
	})
	// Profiling costs CPU, so it is offered to the machine itself only.
	if tcp, ok := listener.Addr().(*net.TCPAddr); ok && tcp.IP.IsLoopback() {
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	}
	server := &http.Server{Handler: mux, ReadHeaderTimeout: httpTimeout, IdleTimeout: 2 * time.Minute}
	go func() { _ = server.Serve(listener) }()
	return func() { _ = server.Close() }, nil
}

// probe asks the /healthz of the stage that has this process's settings.
func probe() error {
	host, port, err := net.SplitHostPort(os.Getenv("AUDITLINE_METRICS_ADDR"))
	if err != nil {
		return fmt.Errorf("--health needs AUDITLINE_METRICS_ADDR: %w", err)
	}
	if ip := net.ParseIP(host); host == "" || ip != nil && ip.IsUnspecified() {
		host = "127.0.0.1"
	}
	ctx, cancel := context.WithTimeout(context.Background(), httpTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+net.JoinHostPort(host, port)+"/healthz", nil)
	if err != nil {
		return err
	}
	response, err := new(http.Transport).RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("/healthz answered %s", response.Status)
	}
	return nil
}

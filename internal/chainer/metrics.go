package chainer

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/group"
)

type metrics struct {
	sink *group.Metrics

	events, repeats, losses, deadLetters, lostRaces, healed, unsoundLogs prometheus.Counter

	refused                                              *prometheus.CounterVec
	hosts, lag, streamBytes, streamLimit, streamMessages *prometheus.GaugeVec
}

func newMetrics(registerer prometheus.Registerer) *metrics {
	factory := promauto.With(registerer)
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	gauge := func(name, help, label string) *prometheus.GaugeVec {
		return factory.NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, []string{label})
	}
	m := &metrics{
		sink:        group.NewMetrics(registerer, bus.SinkArchive),
		events:      counter("auditline_chainer_events_total", "Events chained."),
		repeats:     counter("auditline_chainer_repeats_total", "Events dropped because they were chained already."),
		losses:      counter("auditline_chainer_loss_events_total", "Loss events chained, from any host."),
		deadLetters: counter("auditline_chainer_dead_letters_total", "Messages of RAW that were set aside."),
		lostRaces:   counter("auditline_chainer_lost_races_total", "Commits refused because the head had moved."),
		healed:      counter("auditline_chainer_healed_events_total", "Events that the broker lost and the archive put back."),
		unsoundLogs: counter("auditline_chainer_unsound_logs_total", "Logs in which the broker contradicted the archive."),
		refused: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "auditline_chainer_refused_total", Help: "Batches that were refused, in whole or in part.",
		}, []string{"reason"}),
		hosts:          gauge("auditline_chainer_hosts", "Collectors of this replica's partitions: live, waiting, silent or stopped.", "state"),
		lag:            gauge("auditline_sink_lag_seconds", "Age of the oldest message that a sink has not taken.", "sink"),
		streamBytes:    gauge("auditline_stream_bytes", "Size of a stream.", "stream"),
		streamLimit:    gauge("auditline_stream_limit_bytes", "Size at which a stream is full.", "stream"),
		streamMessages: gauge("auditline_stream_messages", "Messages in a stream.", "stream"),
	}
	for _, reason := range []bus.Refusal{bus.RefusedKind, bus.RefusedGap, bus.RefusedDiverged, bus.RefusedRanges} {
		m.refused.WithLabelValues(string(reason))
	}
	m.moveHosts(hostCounts{}, hostCounts{})
	return m
}

func (m *metrics) count(p plan) {
	m.events.Add(float64(p.run.Batch.Count))
	m.repeats.Add(float64(p.receipt.Repeats.Count()))
	m.losses.Add(float64(p.losses))
	if p.receipt.Refused != "" {
		m.refused.WithLabelValues(string(p.receipt.Refused)).Inc()
	}
}

type hostCounts struct{ live, waiting, silent, stopped int }

// moveHosts replaces one partition's part of the totals.
func (m *metrics) moveHosts(from, to hostCounts) {
	m.hosts.WithLabelValues("live").Add(float64(to.live - from.live))
	m.hosts.WithLabelValues("waiting").Add(float64(to.waiting - from.waiting))
	m.hosts.WithLabelValues("silent").Add(float64(to.silent - from.silent))
	m.hosts.WithLabelValues("stopped").Add(float64(to.stopped - from.stopped))
}

func (m *metrics) setStream(name string, usage bus.Usage) {
	m.streamBytes.WithLabelValues(name).Set(float64(usage.Bytes))
	m.streamLimit.WithLabelValues(name).Set(float64(usage.Limit))
	m.streamMessages.WithLabelValues(name).Set(float64(usage.Messages))
}

// forgetStreams drops the figures that another replica will report from now on.
func (m *metrics) forgetStreams() {
	for _, gauge := range []*prometheus.GaugeVec{m.lag, m.streamBytes, m.streamLimit, m.streamMessages} {
		gauge.Reset()
	}
}

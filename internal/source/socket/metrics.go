package socket

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	datagrams, bytes, entries, skippedFields prometheus.Counter
	refused                                  [causeCount]prometheus.Counter
	forwarded, notForwarded                  prometheus.Counter
}

func newMetrics(registerer prometheus.Registerer) *metrics {
	factory := promauto.With(registerer)
	options := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Name: "auditline_collector_socket_" + name + "_total", Help: help}
	}
	m := &metrics{
		datagrams:     factory.NewCounter(options("datagrams", "Datagrams read.")),
		bytes:         factory.NewCounter(options("bytes", "Bytes read, in datagrams and passed files.")),
		entries:       factory.NewCounter(options("entries", "Entries taken from datagrams.")),
		skippedFields: factory.NewCounter(options("skipped_fields", "Fields left out, as journald does, for an invalid or reserved name.")),
		forwarded:     factory.NewCounter(options("forwarded", "Entries passed on to journald.")),
		notForwarded:  factory.NewCounter(options("forward_dropped", "Entries not passed on because journald was away or too slow. They still become events.")),
	}
	refused := factory.NewCounterVec(options("refused", "Datagrams and entries refused, wholly or in part."), []string{"cause"})
	for why := range causes {
		m.refused[why] = refused.WithLabelValues(causes[why].label)
	}
	return m
}

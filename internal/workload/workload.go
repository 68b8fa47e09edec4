// Package workload makes plausible journal entries from a seed, and sends them
// fast, for the demonstration, tests and benchmarks.
package workload

import (
	"iter"
	"math/rand/v2"
	"strconv"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

// Entries is an endless series that is the same each time it is ranged over.
// Each entry is the caller's to keep.
type Entries = iter.Seq[[]events.Field]

// IndexField is the field that Numbered adds.
const IndexField = "WORKLOAD_INDEX"

// Numbered gives each entry its index, from 0, so that it can be found in a sink.
func Numbered(entries Entries) Entries {
	return func(yield func([]events.Field) bool) {
		index := 0
		for fields := range entries {
			if !yield(append(fields, events.Field{Name: IndexField, Value: strconv.Itoa(index)})) {
				return
			}
			index++
		}
	}
}

// Datagrams encodes the first count entries, one to a datagram.
func Datagrams(entries Entries, count int) [][]byte {
	datagrams := make([][]byte, 0, count)
	var scratch []byte
	for fields := range entries {
		if len(datagrams) == count {
			break
		}
		var err error
		if scratch, err = journal.AppendNative(scratch[:0], fields...); err != nil {
			panic(err) // a generator has made an invalid name
		}
		datagrams = append(datagrams, append([]byte(nil), scratch...))
	}
	return datagrams
}

// dice makes a generator's choices.
type dice struct{ *rand.Rand }

func newDice(seed uint64) dice { return dice{rand.New(rand.NewPCG(seed, 0))} }

// pick favours the first choices, as real activity favours a few names.
func (d dice) pick(choices ...string) string {
	return choices[min(d.IntN(len(choices)), d.IntN(len(choices)))]
}

func (d dice) number(low, high int) string { return strconv.Itoa(low + d.IntN(high-low+1)) }

func (d dice) user() string {
	return d.pick("deploy", "oncall", "dba", "netops", "release", "backup", "secops", "root")
}

func (d dice) unit() string {
	return d.pick("nginx", "postgresql", "redis", "haproxy", "chronyd", "node-exporter", "docker", "rsyslog", "firewalld", "auditd") + ".service"
}

// address is in the ranges that RFC 5737 keeps for documentation.
func (d dice) address() string {
	return d.pick("192.0.2.", "198.51.100.", "203.0.113.") + d.number(1, 254)
}

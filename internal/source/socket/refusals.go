package socket

import (
	"fmt"
	"log/slog"
	"syscall"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/pkg/journal"
)

// cause says why a datagram, or a part of one, was refused.
type cause int

const (
	causeTruncated cause = iota
	causeDescriptors
	causeFile
	causeTooLarge
	causeMalformed
	causeEmpty
	causeCount
)

var causes = [causeCount]struct{ label, detail string }{
	causeTruncated:   {"truncated", fmt.Sprintf("a datagram was over %d bytes, or its descriptors could not be received", maxDatagram)},
	causeDescriptors: {"descriptors", "a datagram carried several descriptors, or both a descriptor and data"},
	causeFile:        {"file", "a passed descriptor was not a sealed memfd or a readable temporary file"},
	causeTooLarge:    {"too-large", fmt.Sprintf("an entry was over %d bytes or %d fields", maxEntrySize, journal.MaxNativeFields)},
	causeMalformed:   {"malformed", "a field was cut short or lacked its final newline, and the datagram was read only up to it"},
	causeEmpty:       {"empty", "an entry had no field with a valid name, and the datagram was read only up to it"},
}

// refusals turns refused datagrams into losses. The first is reported at once
// and later ones at the next tick, so that a flood makes few events.
type refusals struct {
	log     *slog.Logger
	metrics *metrics
	counts  [causeCount]uint64
	last    [causeCount]syscall.Ucred
	pending bool
	held    bool
}

func (r *refusals) add(why cause, d *datagram) {
	r.metrics.refused[why].Inc()
	r.counts[why]++
	r.last[why] = d.from
	r.pending = true
}

// due returns the losses to report now.
func (r *refusals) due() []source.Loss {
	if !r.pending || r.held {
		return nil
	}
	var losses []source.Loss
	for why, count := range r.counts {
		if count > 0 {
			detail := fmt.Sprintf("%s; last from pid %d, uid %d", causes[why].detail, r.last[why].Pid, r.last[why].Uid)
			r.log.Warn("refused datagrams", "count", count, "cause", detail)
			losses = append(losses, source.Loss{Reason: source.LossRefused, Count: count, Detail: detail})
		}
	}
	r.counts, r.pending, r.held = [causeCount]uint64{}, false, true
	return losses
}

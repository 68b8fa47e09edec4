package logsync

import (
	"errors"
	"strconv"
	"strings"

	"github.com/auditline/auditline/pkg/events"
)

// Descriptor says which events of a log a peer holds.
type Descriptor struct {
	Log  events.Log
	Seqs events.RangeSet
}

// String returns the descriptor's line, without a line end.
func (d Descriptor) String() string {
	return string(appendEscaped(appendLog(nil, d.Log), d.Seqs.String(), true))
}

// ParseDescriptor reads "tid,logid,ranges". The ranges may be empty.
func ParseDescriptor(line string) (Descriptor, error) {
	log, rest, err := cutLog(line, "want tid,logid,ranges")
	if err != nil {
		return Descriptor{}, badLine(err)
	}
	ranges, err := parseValue(rest)
	if err != nil {
		return Descriptor{}, badLine(err)
	}
	seqs, err := events.ParseRangeSet(ranges)
	if err != nil {
		return Descriptor{}, badLine(err)
	}
	return Descriptor{Log: log, Seqs: seqs}, nil
}

// LowestID says that a peer no longer wants a log's events below Seq.
type LowestID struct {
	Log events.Log
	Seq uint64
}

// String returns the line, without a line end.
func (l LowestID) String() string {
	return string(strconv.AppendUint(appendLog(nil, l.Log), l.Seq, 10))
}

// ParseLowestID reads "tid,logid,lowest id".
func ParseLowestID(line string) (LowestID, error) {
	log, rest, err := cutLog(line, "want tid,logid,lowest id")
	if err != nil {
		return LowestID{}, badLine(err)
	}
	seq, err := parseNumber("lowest id", rest, 0, events.MaxSeq)
	if err != nil {
		return LowestID{}, badLine(err)
	}
	return LowestID{Log: log, Seq: seq}, nil
}

func cutLog(line, form string) (log events.Log, rest string, err error) {
	tid, rest, found := strings.Cut(line, ",")
	if !found {
		return log, "", errors.New(form)
	}
	logid, rest, _ := strings.Cut(rest, ",")
	log, err = parseLog(tid, logid)
	return log, rest, err
}

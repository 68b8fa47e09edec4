package recordfiles

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/flowrecord"
)

// idSets holds record ids by log.
type idSets map[events.Log]events.RangeSet

func (s idSets) add(log events.Log, r events.Range) {
	set := s[log]
	if last := len(set) - 1; last >= 0 && set[last].Last+1 == r.First {
		set[last].Last = r.Last
		return
	}
	set.AddRange(r)
	// The host may point into a whole batch, which the map must not keep alive.
	s[events.Log{Host: strings.Clone(log.Host), ID: log.ID}] = set
}

func (s idSets) merge(other map[events.Log]events.RangeSet) {
	for log, set := range other {
		for _, r := range set {
			s.add(log, r)
		}
	}
}

func (s idSets) clone() idSets {
	copied := make(idSets, len(s))
	for log, set := range s {
		copied[log] = slices.Clone(set)
	}
	return copied
}

// scan calls visit with the place of each event in a stream, and where its frame starts.
func scan(in io.Reader, visit func(log events.Log, id events.Range, offset int64)) error {
	reader := flowrecord.NewReader(in)
	reader.ReuseRecord = true
	for {
		record, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if record.Name() != RecordName {
			continue
		}
		log, id, err := locate(record)
		if err != nil {
			return fmt.Errorf("record at byte %d: %w", reader.Offset(), err)
		}
		visit(log, events.Range{First: id, Last: id}, reader.Offset())
	}
}

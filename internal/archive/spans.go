package archive

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"sort"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

// Spans yields, in order of ids and each record once, the blocks that may hold
// one of the seqs. Other blocks are not decompressed. The caller picks the events.
func (r *Reader) Spans(log events.Log, seqs events.RangeSet) iter.Seq2[chain.Span, error] {
	return func(yield func(chain.Span, error) bool) {
		v, err := r.view(log)
		if err == nil {
			err = v.spans(seqs, func(span chain.Span) bool { return yield(span, nil) })
		}
		if err != nil && !errors.Is(err, errStopped) {
			yield(chain.Span{}, fmt.Errorf("read log %v: %w", log, err))
		}
	}
}

// AllSeqs selects every event.
func AllSeqs() events.RangeSet { return events.RangeSet{{First: 1, Last: events.MaxSeq}} }

var errStopped = errors.New("stopped")

func (v *view) spans(seqs events.RangeSet, yield func(chain.Span) bool) error {
	segments := slices.Concat(v.volumes...)
	sort.SliceStable(segments, func(i, j int) bool { return segments[i].First < segments[j].First })
	next, end := v.pruned.Head.Next, uint64(math.MaxUint64)
	if isCollected(segments) && len(seqs) > 0 {
		// Here seq is id+1, so the names alone say which segments matter.
		next, end = max(next, max(seqs[0].First, 1)-1), seqs.Max()
		segments = slices.DeleteFunc(segments, func(s Segment) bool { return s.First >= end || v.endsBy(s, next) })
	}
	for _, segment := range segments {
		o, err := v.open(segment)
		if o != nil {
			err = o.spans(seqs, &next, yield)
			o.Close()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func isCollected(segments []Segment) bool {
	if len(segments) < 2 {
		return false
	}
	files, err := segments[0].Open()
	if err != nil {
		return false
	}
	files.Close()
	return files.Header.Head.Kind == chain.Collected
}

// endsBy reports whether the following segment of the same volume starts at or before id.
func (v *view) endsBy(segment Segment, id uint64) bool {
	for _, segments := range v.volumes {
		i := sort.Search(len(segments), func(i int) bool { return segments[i].First > segment.First })
		if i > 0 && segments[i-1] == segment {
			return i < len(segments) && segments[i].First <= id
		}
	}
	return false
}

func (o *opened) spans(seqs events.RangeSet, next *uint64, yield func(chain.Span) bool) error {
	for _, stretch := range o.index.Stretches {
		if stretch.To.Next <= *next || !seqs.Overlaps(stretch.seqs) {
			continue
		}
		for at := stretch.From; at.Next < stretch.To.Next; {
			header, err := o.blockAt(at, largeBlock)
			var span chain.Span
			if err == nil && header.end() > *next && seqs.Overlaps(header.seqs) {
				span, err = o.spanAt(at, &header)
			}
			if o.torn(err) {
				return nil
			} else if err != nil {
				return err
			}
			if len(span.Records) > 0 {
				span.Records, *next = span.Records[max(*next, at.Next)-at.Next:], header.end()
				if !yield(span) {
					return errStopped
				}
			}
			at = at.after(&header)
		}
	}
	return nil
}

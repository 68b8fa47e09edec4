package archive

import (
	"errors"
	"iter"
	"path/filepath"

	"github.com/auditline/auditline/internal/chain"
)

// HasBodies reports whether an AUDTRAIL file has its bodies beside it.
func HasBodies(trailPath string) bool {
	segment, _ := SegmentOf(trailPath)
	return segment.Trail() == trailPath && exists(segment.Bodies())
}

// ReadSegment yields the events of one AUDTRAIL file that has its bodies. The
// torn tail of a volume that is in use is no error.
func ReadSegment(trailPath string) iter.Seq2[chain.Span, error] {
	return func(yield func(chain.Span, error) bool) {
		segment, _ := SegmentOf(trailPath)
		_, signed, _ := segment.ReadCheckpoint()
		err := readSegment(segment, yield)
		var damage *Damage
		if errors.As(err, &damage) && damage.Record >= signed.Size {
			if stored, inventory, _ := segment.Volume().ReadInventory(); stored != nil && !inventory.Closed {
				return
			}
		}
		if err != nil {
			yield(chain.Span{}, err)
		}
	}
}

// Volume returns the volume that the segment's path implies, limited to its log.
func (s Segment) Volume() Volume {
	log := realPath(filepath.Dir(s.Base))
	host := filepath.Dir(log)
	return Volume{filepath.Dir(host), filepath.Join(filepath.Base(host), filepath.Base(log))}
}

func readSegment(segment Segment, yield func(chain.Span, error) bool) error {
	files, err := segment.Open()
	if err != nil {
		return err
	}
	defer files.Close()
	index, err := files.Index()
	if err != nil {
		return err
	}
	cursor, err := files.Seek(files.start)
	for err == nil && cursor.At.Next < index.End.Next {
		var block Block
		if block, err = cursor.Next(); err == nil && !yield(block.Span, nil) {
			return nil
		}
	}
	if err == nil && index.Rest != nil {
		return index.Rest
	}
	return err
}

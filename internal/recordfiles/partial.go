package recordfiles

import (
	"errors"
	"os"

	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/pkg/flowrecord"
)

// partial is the file that is being written.
type partial struct {
	stem
	file   *os.File
	stream *flowrecord.Writer
	// size counts the bytes given to the file, and committed those that a rollback keeps.
	size, committed int64
}

func createPartial(dir string, name stem) (*partial, error) {
	file, err := os.OpenFile(name.working(dir, PartialSuffix), os.O_RDWR|os.O_CREATE|os.O_TRUNC, fileMode)
	if err != nil {
		return nil, err
	}
	if err := durable.Sync(dir); err != nil {
		return nil, errors.Join(err, file.Close(), os.Remove(file.Name()))
	}
	// A crash here leaves an empty file that no note mentions, which Open removes.
	return &partial{stem: name, file: file}, nil
}

// Write appends to the file, for the stream.
func (p *partial) Write(data []byte) (int, error) {
	n, err := p.file.WriteAt(data, p.size)
	p.size += int64(n)
	return n, err
}

func (p *partial) add(record *flowrecord.Record) error {
	if p.stream == nil {
		// After a restart or a cut, a new stream is concatenated to the old.
		p.stream = flowrecord.NewWriter(p)
	}
	return p.stream.Write(record)
}

func (p *partial) flush() error {
	if p.stream == nil {
		return nil
	}
	return p.stream.Flush()
}

// cut drops all but the first size bytes, and whatever is buffered.
func (p *partial) cut(size int64) error {
	p.stream = nil
	if err := p.file.Truncate(size); err != nil {
		return err
	}
	p.size = size
	return p.file.Sync()
}

package spool

import (
	"errors"
	"io"
	"os"

	"github.com/auditline/auditline/internal/chain"
)

// Cursor reads a log's synced frames in order.
type Cursor struct {
	log    *Log
	from   uint64
	number uint64
	in     *os.File
	reader frameReader
}

// Read returns a cursor at the frame that holds the record with the given id,
// or at the first one after it.
func (l *Log) Read(id uint64) *Cursor {
	return &Cursor{log: l, from: id, number: l.fileHolding(id).number}
}

// Next returns the next frame with events, or io.EOF if there is none yet.
// Damaged frames are left out, which shows as a jump from After to Before.
func (c *Cursor) Next() (Frame, error) {
	for {
		// The size is final only if a later file already exists, so look for that first.
		_, finished := c.log.fileFrom(c.number + 1)
		f, exists := c.log.fileFrom(c.number)
		if !exists {
			return Frame{}, io.EOF
		}
		frame, err := c.nextIn(f)
		switch {
		case err == nil && frame.After.Next > max(c.from, frame.Before.Next):
			return frame, nil
		case err == nil:
		case !errors.Is(err, io.EOF) && !errors.Is(err, os.ErrNotExist):
			return Frame{}, err
		case !finished:
			return Frame{}, io.EOF
		default:
			c.Close()
			c.number++
		}
	}
}

func (c *Cursor) nextIn(f file) (Frame, error) {
	if c.in == nil || f.number != c.number {
		c.Close()
		c.number = f.number
		in, err := os.Open(c.log.path(f))
		if err != nil {
			return Frame{}, err
		}
		c.in, c.reader = in, frameReader{file: in, logID: c.log.ID.ID}
	}
	return c.reader.next(f.size)
}

// Close lets go of the cursor's file.
func (c *Cursor) Close() {
	if c.in != nil {
		_ = c.in.Close() // It was only read.
		c.in = nil
	}
}

// Around returns the ends of the frame that holds the record with the given id.
// For an id that is trimmed or damaged they are those of the next frame, and
// past the last record they are both the end of the log.
func (l *Log) Around(id uint64) (before, after chain.Link, err error) {
	end := l.Synced()
	if id >= end.Next {
		return end, end, nil
	}
	cursor := l.Read(id)
	defer cursor.Close()
	frame, err := cursor.Next()
	if errors.Is(err, io.EOF) {
		return end, end, nil
	}
	return frame.Before, frame.After, err
}

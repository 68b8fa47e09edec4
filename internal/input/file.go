package input

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/auditline/auditline/internal/textin"
)

// MaxUnpackedSize bounds the temporary copy of a compressed or piped file.
// journald's compact files end at 4 GiB, and its default is 128 MiB.
const MaxUnpackedSize = 8 << 30

// file is one path. A regular file is opened for each reading; a pipe stays open.
type file struct {
	set        *Set
	path, name string
	// size is -1 for a pipe.
	size       int64
	compressed bool
	pipe       *opened
	// copied holds the content of a pipe that is read more than once, and
	// cut says why it ended early.
	copied *os.File
	cut    error
}

// opened is a file's content, and what must be closed after it.
type opened struct {
	*textin.Stream
	source io.Closer
}

func (o *opened) Close() error { return errors.Join(o.Stream.Close(), o.source.Close()) }

// watched is a file that counts as progress, and ends with its context.
type watched struct {
	io.ReadCloser
	before func() error
	after  func(n int)
}

func (w watched) Read(p []byte) (int, error) {
	if err := w.before(); err != nil {
		return 0, err
	}
	n, err := w.ReadCloser.Read(p)
	w.after(n)
	return n, err
}

func (f *file) examine(ctx context.Context) (Format, error) {
	content, format, err := f.open(ctx)
	if err != nil {
		return Empty, err
	}
	if f.size >= 0 {
		return format, content.Close()
	}
	f.pipe = content
	if format == AuditTrail && f.set.options.Rereadable {
		return format, f.copy(ctx)
	}
	return format, nil
}

func (f *file) open(ctx context.Context) (_ *opened, format Format, err error) {
	source := os.Stdin
	if f.path != StandardInput {
		if source, err = os.Open(f.path); err != nil {
			return nil, Empty, err
		}
	}
	raw := watched{source, ctx.Err, func(n int) { f.set.Progress.Add(int64(n)) }}
	if info, err := source.Stat(); err == nil && info.Mode().IsRegular() && f.path != StandardInput {
		f.size = info.Size()
	} else {
		f.size, raw.ReadCloser = -1, interruptible(ctx, source)
		if idle := f.set.options.Idle; idle != nil {
			raw.before = func() error { idle(); return nil }
		}
	}
	stream, err := textin.Decompress(raw)
	if err != nil {
		return nil, Empty, errors.Join(err, raw.Close())
	}
	content := &opened{stream, raw}
	if format, err = detect(stream); err != nil {
		return nil, Empty, errors.Join(err, content.Close())
	}
	f.compressed = stream.Compression != ""
	return content, format, nil
}

// interruptible lets a read that waits for a pipe end with ctx.
func interruptible(ctx context.Context, source *os.File) io.ReadCloser {
	r, w := io.Pipe()
	stop := context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	go func() {
		defer stop()
		defer source.Close()
		_, err := io.Copy(w, source)
		w.CloseWithError(err)
	}()
	return r
}

// content returns the file from its start. The caller closes it.
func (f *file) content(ctx context.Context) (*opened, error) {
	if f.copied != nil {
		stream, err := textin.Decompress(io.NewSectionReader(f.copied, 0, MaxUnpackedSize))
		return &opened{stream, io.NopCloser(nil)}, err
	}
	if pipe := f.pipe; pipe != nil {
		f.pipe = nil
		return pipe, nil
	}
	content, _, err := f.open(ctx)
	return content, err
}

// copy unpacks the file into one with no name, which vanishes with the process.
func (f *file) copy(ctx context.Context) error {
	content, err := f.content(ctx)
	if err != nil {
		return err
	}
	defer content.Close()
	if f.copied, err = os.CreateTemp("", "auditline-"); err == nil {
		err = errors.Join(os.Remove(f.copied.Name()), f.fill(content))
	}
	if err != nil {
		return fmt.Errorf("unpack to a temporary file (TMPDIR chooses the folder): %w", err)
	}
	return ctx.Err()
}

func (f *file) fill(content io.Reader) error {
	block, zeros := make([]byte, textin.BufferSize), make([]byte, textin.BufferSize)
	for size := int64(0); size <= MaxUnpackedSize; {
		n, readErr := content.Read(block)
		// Much of a journal file is unused, and takes no room as a hole.
		if !bytes.Equal(block[:n], zeros[:n]) {
			if _, err := f.copied.WriteAt(block[:n], size); err != nil {
				return err
			}
		}
		if size += int64(n); readErr != nil {
			if readErr != io.EOF {
				f.cut = readErr
			}
			return f.copied.Truncate(size)
		}
	}
	return fmt.Errorf("over the limit of %d GiB; unpack it yourself", MaxUnpackedSize>>30)
}

func (f *file) close() (err error) {
	if f.pipe != nil {
		err = f.pipe.Close()
	}
	if f.copied != nil {
		err = errors.Join(err, f.copied.Close())
	}
	f.pipe, f.copied = nil, nil
	return err
}

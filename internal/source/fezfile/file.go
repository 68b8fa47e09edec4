package fezfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/auditline/auditline/internal/textin"
)

const (
	// padding may stand around a record. A writer that does not append leaves
	// zeros at the start of a file that was truncated under it.
	padding = " \t\r\n\x00\ufeff"
	// idSize is the most of a first line that names its file.
	idSize = 4096
	// oldAge is when a rotated file is taken to have no writer left.
	oldAge = time.Minute
)

var (
	errChanged = errors.New("the file no longer holds what was read from it")
	errShorter = fmt.Errorf("%w: it is shorter", errChanged)
	errDamaged = errors.New("cannot decompress")
)

// file gives the text of a plain or compressed file. Methods that say so take nil.
type file struct {
	path   string
	handle *os.File
	info   fs.FileInfo
	first  fingerprint
	buffer []byte
	// For a compressed file, buffer holds the text from start on.
	compressed bool
	stream     *textin.Stream
	start      int64
	streamErr  error
}

func openFile(path string) (*file, error) {
	// Without O_NONBLOCK, opening a FIFO would wait for a writer.
	handle, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	f := &file{path: path, handle: handle}
	if f.info, err = handle.Stat(); err == nil && !f.info.Mode().IsRegular() {
		err = fmt.Errorf("%s is not a regular file: name the file that FEZ_AUDIT=file:PATH writes", path)
	}
	if err == nil {
		var magic []byte
		magic, err = f.window(0, 16)
		f.compressed = textin.Compression(magic) != ""
	}
	if err != nil {
		f.close()
		return nil, err
	}
	f.first = f.identify()
	return f, nil
}

// close takes nil.
func (f *file) close() {
	if f == nil {
		return
	}
	if f.stream != nil {
		_ = f.stream.Close()
	}
	_ = f.handle.Close()
}

// id names the file by the first line that it had when opened. It is zero for
// nil, and for a file that had no whole line.
func (f *file) id() fingerprint {
	if f == nil {
		return 0
	}
	return f.first
}

func (f *file) identify() fingerprint {
	for offset := int64(0); ; {
		text, _ := f.window(offset, idSize)
		if skip := len(text) - len(bytes.TrimLeft(text, padding)); skip > 0 {
			offset += int64(skip)
			continue
		}
		line, _, ended := bytes.Cut(text, []byte("\n"))
		if !ended && len(line) < idSize && !isWhole(line) {
			return 0
		}
		return fingerprintOf(bytes.TrimRight(line, padding))
	}
}

// modified takes nil, for which it is zero.
func (f *file) modified() int64 {
	if f == nil {
		return 0
	}
	if info, err := f.handle.Stat(); err == nil {
		f.info = info
	}
	return f.info.ModTime().UnixNano()
}

func (f *file) isOld() bool { return time.Since(time.Unix(0, f.modified())) > oldAge }

func (f *file) isAt(path string) bool {
	info, err := os.Stat(path)
	return err == nil && os.SameFile(info, f.info)
}

// after returns the position's tail and up to size bytes that follow it. They come
// from one read, so that a truncation cannot pass unnoticed between the two.
func (f *file) after(p *position, size int) ([]byte, error) {
	tail := int(min(p.Offset, tailSize))
	text, err := f.window(p.Offset-int64(tail), tail+size)
	switch {
	case err != nil:
		return nil, err
	case len(text) < tail:
		return nil, errShorter
	case tail > 0 && fingerprintOf(text[:tail]) != p.Tail:
		return nil, errChanged
	}
	return text, nil
}

// window returns up to size bytes from offset on, valid until the next call.
func (f *file) window(offset int64, size int) ([]byte, error) {
	if f.compressed {
		return f.decompress(offset, size)
	}
	f.buffer = slices.Grow(f.buffer[:0], size)
	n, err := f.handle.ReadAt(f.buffer[:size], offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return f.buffer[:n], err
}

// decompress gives the text before any damage, which is left for damage to report.
func (f *file) decompress(offset int64, size int) ([]byte, error) {
	if f.stream == nil || offset < f.start {
		if f.stream != nil {
			_ = f.stream.Close()
		}
		var err error
		f.buffer, f.start, f.streamErr = f.buffer[:0], 0, nil
		if f.stream, err = textin.Decompress(io.NewSectionReader(f.handle, 0, f.info.Size())); err != nil {
			return nil, fmt.Errorf("%w: %w", errDamaged, err)
		}
	}
	skip := offset - f.start
	held := min(skip, int64(len(f.buffer)))
	f.buffer, f.start = slices.Delete(f.buffer, 0, int(held)), offset
	if f.streamErr == nil && skip > held {
		_, f.streamErr = io.CopyN(io.Discard, f.stream, skip-held)
	}
	f.buffer = slices.Grow(f.buffer, max(size-len(f.buffer), 0))
	for len(f.buffer) < size && f.streamErr == nil {
		var n int
		n, f.streamErr = f.stream.Read(f.buffer[len(f.buffer):size])
		f.buffer = f.buffer[:len(f.buffer)+n]
	}
	return f.buffer[:min(size, len(f.buffer))], nil
}

// damage returns why a compressed file's text ended early, if it did.
func (f *file) damage() error {
	if f.streamErr == nil || errors.Is(f.streamErr, io.EOF) {
		return nil
	}
	return fmt.Errorf("%w: %w", errDamaged, f.streamErr)
}

// identifyAgain returns the id of what the file holds now, and leaves the last window valid.
func (f *file) identifyAgain() fingerprint {
	if f.compressed {
		return f.first
	}
	return (&file{handle: f.handle}).identify()
}

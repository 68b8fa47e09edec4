package recordfiles

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/klauspost/compress/gzip"

	"github.com/auditline/auditline/internal/durable"
)

// finishOpen finishes the open file, all of which must be committed.
func (w *Writer) finishOpen() error {
	if open := w.open; open != nil {
		w.open, w.finishing, w.state.finished = nil, &open.stem, open.number
		if err := open.file.Close(); err != nil {
			return err
		}
	}
	return w.finish()
}

// finish takes the finishing file the rest of its way. It may be repeated.
func (w *Writer) finish() error {
	if w.finishing == nil {
		return nil
	}
	err := w.saveState()
	if err == nil {
		// A crash here leaves a partial file that the state calls finished, which Open puts in place.
		w.afterStep()
		err = w.place(*w.finishing)
	}
	if err != nil {
		return fmt.Errorf("finish record file %v: %w", w.finishing, err)
	}
	w.finishing = nil
	return nil
}

func (w *Writer) saveState() error {
	return durable.WriteFile(filepath.Join(w.options.Dir, stateName), w.state.encode(), fileMode)
}

// place gives a file its final name. The name appears only once nothing else
// could produce it again, so users may move finished files away at any moment.
func (w *Writer) place(name stem) error {
	dir := w.options.Dir
	plain, staged := name.working(dir, PartialSuffix), name.working(dir, stagedSuffix)
	if _, err := os.Stat(plain); errors.Is(err, fs.ErrNotExist) {
		return w.move(staged, name.final(dir, gzipSuffix))
	}
	if err := os.Remove(staged); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if !w.options.Gzip {
		return w.move(plain, name.final(dir, plainSuffix))
	}
	if err := compress(plain, staged); err != nil {
		return err
	}
	// A crash here leaves both copies, and the compressed one is made again.
	w.afterStep()
	if err := os.Remove(plain); err != nil {
		return err
	}
	if err := durable.Sync(dir); err != nil {
		return err
	}
	// A crash here leaves the compressed copy alone, which Open puts in place.
	w.afterStep()
	return w.move(staged, name.final(dir, gzipSuffix))
}

// move renames a file into a folder of its day, unless an earlier try has done so.
func (w *Writer) move(from, to string) error {
	if _, err := os.Stat(from); !errors.Is(err, fs.ErrNotExist) {
		if err := durable.MkdirAll(filepath.Dir(to), dirMode); err != nil {
			return err
		}
		if err := durable.Rename(from, to); err != nil {
			return err
		}
	}
	err := durable.Sync(filepath.Dir(from))
	// A crash here leaves the file finished.
	w.afterStep()
	return err
}

const compressBufferSize = 256 << 10

func compress(from, to string) error {
	in, err := os.Open(from)
	if err != nil {
		return err
	}
	defer in.Close()
	out, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, fileMode)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriterSize(out, compressBufferSize)
	packer, err := gzip.NewWriterLevel(buffered, gzip.BestSpeed)
	if err == nil {
		_, err = io.Copy(packer, in)
		err = errors.Join(err, packer.Close(), buffered.Flush(), out.Sync())
	}
	if err = errors.Join(err, out.Close()); err != nil {
		return errors.Join(err, os.Remove(to))
	}
	return durable.Sync(filepath.Dir(to))
}

package recordfiles

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/flowrecord"
)

// Open takes over a folder as a crash or a Close left it. It reads the partial
// file, and the finished ones only if the state file is missing. Call Recover next.
func Open(options Options) (*Writer, error) {
	w := &Writer{options: options, pending: idSets{}, excluded: idSets{}, afterStep: func() {}}
	if err := w.load(); err != nil {
		return nil, errors.Join(fmt.Errorf("open record files: %w", err), w.Close())
	}
	return w, nil
}

func (w *Writer) load() (err error) {
	dir := w.options.Dir
	if err := durable.MkdirAll(dir, dirMode); err != nil {
		return err
	}
	if w.notes, err = openNotebook(filepath.Join(dir, noteName)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	partials, errPartials := listStems(dir, PartialSuffix)
	staged, errStaged := listStems(dir, stagedSuffix)
	if err := errors.Join(errPartials, errStaged); err != nil {
		return err
	}
	for _, name := range staged {
		if !slices.Contains(partials, name) {
			if err := w.place(name); err != nil {
				return err
			}
		}
	}
	if err := w.loadState(partials); err != nil {
		return err
	}
	for _, name := range partials {
		if name.volume != w.state.volume || name.number > w.state.finished+1 || w.open != nil && name.number == w.open.number {
			return fmt.Errorf("%s does not belong with the folder's %s; move it away", name.working(dir, PartialSuffix), stateName)
		}
		if name.number <= w.state.finished {
			err = w.place(name)
		} else {
			err = w.loadPartial(name)
		}
		if err != nil {
			return err
		}
	}
	return w.loadCommit()
}

func (w *Writer) loadState(partials []stem) error {
	path := filepath.Join(w.options.Dir, stateName)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return w.rebuildState(partials)
	}
	if err != nil {
		return err
	}
	if w.state, err = parseState(data); errors.Is(err, errDamaged) {
		return fmt.Errorf("read %s: %w; remove it to have it rebuilt from the finished files", path, err)
	} else if err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	if w.notes != nil && w.notes.last.volume != w.state.volume {
		return fmt.Errorf("%s and %s in %s are of different volumes; remove the one that was copied in", stateName, noteName, w.options.Dir)
	}
	return nil
}

// rebuildState reads the finished files. It also starts a new folder.
func (w *Writer) rebuildState(partials []stem) error {
	w.state = state{volume: newVolume(), held: idSets{}}
	if w.notes != nil {
		w.state.volume, w.state.finished = w.notes.last.volume, w.notes.last.file
		if w.notes.last.to == 0 {
			w.state.finished = max(w.state.finished, 1) - 1 // Nothing was ever committed to that file.
		}
	}
	if len(partials) > 0 {
		w.state.volume, w.state.finished = partials[0].volume, max(partials[0].number, 1)-1
	}
	err := fs.WalkDir(os.DirFS(w.options.Dir), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (strings.HasPrefix(name, durable.SlotPrefix) || name == "lost+found"):
			return fs.SkipDir
		case entry.IsDir() || !strings.HasSuffix(name, plainSuffix) && !strings.HasSuffix(name, gzipSuffix):
			return nil
		}
		return w.holdFinished(filepath.Join(w.options.Dir, name))
	})
	if err != nil {
		return fmt.Errorf("rebuild %s: %w", stateName, err)
	}
	// A crash before this leaves no state, and the rebuild starts over.
	return w.saveState()
}

func (w *Writer) holdFinished(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := scan(file, func(log events.Log, id events.Range, _ int64) { w.state.held.add(log, id) }); err != nil {
		return fmt.Errorf("read %s: %w; move it away, and run auditline restore for its events", path, err)
	}
	return nil
}

// loadPartial reads the ids in the open file, and cuts off what was never prepared.
func (w *Writer) loadPartial(name stem) error {
	file, err := os.OpenFile(name.working(w.options.Dir, PartialSuffix), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	w.open = &partial{stem: name, file: file}
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	var noted note
	switch {
	case w.notes == nil:
		// Nothing says what was committed, and to keep too much is the lesser harm.
		noted = note{from: size, to: size}
	case w.notes.last.file == name.number:
		noted = w.notes.last
	}
	if size < noted.to {
		return fmt.Errorf("%s has %d of the %d bytes that were synced; %s", file.Name(), size, noted.to, noteRemedy)
	}
	found := false
	err = scan(io.NewSectionReader(file, 0, noted.to), func(log events.Log, id events.Range, offset int64) {
		if found = true; offset < noted.from {
			w.state.held.add(log, id)
		} else {
			w.pending.add(log, id)
		}
	})
	if torn, ok := errors.AsType[*flowrecord.FrameError](err); ok && w.notes == nil && errors.Is(err, flowrecord.ErrTruncated) {
		noted = note{from: torn.Offset, to: torn.Offset}
	} else if err != nil {
		return fmt.Errorf("read %s: %w; move it away, remove %s, and run auditline restore for its events", file.Name(), err, noteName)
	}
	if !found {
		w.open = nil
		return errors.Join(file.Close(), os.Remove(file.Name()))
	}
	w.open.committed = noted.from
	// A crash here leaves the tail or not, and the same note.
	return w.open.cut(noted.to)
}

// loadCommit leaves the last noted commit undecided, as Prepare did.
func (w *Writer) loadCommit() (err error) {
	if w.notes == nil {
		first := w.committedNote()
		first.volume = w.state.volume
		if w.notes, err = createNotebook(filepath.Join(w.options.Dir, noteName), first); err != nil {
			return err
		}
	}
	last := w.notes.last
	if w.open == nil && last.file > w.state.finished && last.to > 0 {
		return fmt.Errorf("the %s file number %d is missing from %s; put it back, or %s", PartialSuffix, last.file, w.options.Dir, noteRemedy)
	}
	// The records of a finished file cannot be cut any more.
	w.undecided = last.commit > 0 && last.file > w.state.finished
	if w.undecided {
		last.commit--
	}
	w.state.commit = last.commit
	return nil
}

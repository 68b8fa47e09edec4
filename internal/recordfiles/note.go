package recordfiles

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/internal/durable"
)

const (
	noteName    = ".commit"
	noteVersion = 1
	noteTitle   = "auditline record commit %d\n"
	noteBody    = "volume %s\nserial %d\nfile %d\ncommit %d\nfrom %d\nto %d\n"
	// The file has two slots of one disk block each, overwritten in turn. So a
	// note costs one sync and no new block, and a torn one spoils only itself.
	slotSize = 4096
	slots    = 2
)

// note says which bytes of which file the last prepared commit added.
type note struct {
	volume string
	// serial counts the notes, and tells which slot is the newer.
	serial       uint64
	file, commit uint64
	from, to     int64
}

func (n note) encode() []byte {
	text := fmt.Appendf(make([]byte, 0, slotSize), noteTitle+noteBody, noteVersion, n.volume, n.serial, n.file, n.commit, n.from, n.to)
	text = append(text, checksumLine(text)...)
	return append(append(text, bytes.Repeat([]byte{' '}, slotSize-len(text)-1)...), '\n')
}

// parseNotes returns the newest whole note.
func parseNotes(data []byte) (note, error) {
	var newest note
	for ; len(data) >= slotSize; data = data[slotSize:] {
		var n note
		version, rest := 0, bytes.NewReader(data[:slotSize])
		if _, err := fmt.Fscanf(rest, noteTitle, &version); err == nil && version != noteVersion {
			return note{}, errVersion(version)
		}
		_, err := fmt.Fscanf(rest, noteBody, &n.volume, &n.serial, &n.file, &n.commit, &n.from, &n.to)
		whole := err == nil && validVolume(n.volume) && bytes.Equal(n.encode(), data[:slotSize])
		if whole && 0 <= n.from && n.from <= n.to && n.serial >= newest.serial {
			newest = n
		}
	}
	if newest.volume == "" {
		return note{}, errDamaged
	}
	return newest, nil
}

// notebook is the open file of notes.
type notebook struct {
	file *os.File
	last note
}

func openNotebook(path string) (*notebook, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	book := &notebook{file: file}
	data, err := io.ReadAll(io.LimitReader(file, slots*slotSize))
	if err == nil {
		book.last, err = parseNotes(data)
	}
	if errors.Is(err, errDamaged) {
		err = fmt.Errorf("%w; %s", err, noteRemedy)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("read %s: %w", path, err), file.Close())
	}
	return book, nil
}

const noteRemedy = "to go on with the whole records that are left, remove " + noteName +
	", and run auditline restore for any that are lost"

func createNotebook(path string, first note) (*notebook, error) {
	if err := durable.WriteFile(path, bytes.Repeat(first.encode(), slots), fileMode); err != nil {
		return nil, err
	}
	return openNotebook(path)
}

// write makes n the last note. After an error the disk holds either it or the one before.
func (b *notebook) write(n note) error {
	n.volume, n.serial = b.last.volume, b.last.serial+1
	_, err := b.file.WriteAt(n.encode(), int64(n.serial%slots)*slotSize)
	if err == nil {
		err = unix.Fdatasync(int(b.file.Fd()))
	}
	if err != nil {
		return fmt.Errorf("note commit: %w", err)
	}
	b.last = n
	return nil
}

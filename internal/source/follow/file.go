package follow

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/auditline/auditline/pkg/journal"
)

// kind is what a file's name says of it.
type kind uint8

const (
	kindOther kind = iota // such as systemd-journal-remote's
	kindUser
	kindSystem
)

// kindOf also returns the part of a user journal's name that rotation keeps.
func kindOf(name string) (k kind, user string) {
	stem, _, _ := strings.Cut(name[:strings.LastIndex(name, ".journal")], "@")
	switch {
	case stem == "system":
		return kindSystem, ""
	case strings.HasPrefix(stem, "user-"):
		return kindUser, stem
	}
	return kindOther, ""
}

// isArchiveName reports whether a name is one that is given once, to a finished file.
func isArchiveName(name string) bool {
	return strings.Contains(name, "@") || strings.HasSuffix(name, "~")
}

// file is an open journal file. It stays readable when it is renamed or merely unlinked.
type file struct {
	handle *os.File
	info   fs.FileInfo
	reader *journal.Reader
	id     uint64
	path   string
	// active is set while the file has a name that journald writes to.
	active bool
	// gone is when the file was first missed from its folder.
	gone time.Time
	// settled is the seqnum up to which the folders have been scanned again since.
	settled uint64
	// lost and altered are what has been met so far.
	lost    uint64
	altered bool
}

func openFile(path string, cache *journal.Cache) (*file, error) {
	// O_NONBLOCK keeps a pipe under this name from stopping us.
	handle, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	f := &file{handle: handle}
	if f.info, err = handle.Stat(); err == nil && !f.info.Mode().IsRegular() {
		err = fmt.Errorf("%s: not a regular file", path)
	}
	if err == nil {
		f.reader, err = journal.NewReader(path, f, f.info.Size())
	}
	if err == nil {
		// The size must be newer than the header, or the last entries would seem cut off.
		err = f.refresh()
	}
	if err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	f.reader.Cache, f.reader.SizeLimit = cache, maxEntrySize
	f.id = short(f.reader.Header().FileID)
	f.rename(path)
	return f, nil
}

// ReadAt goes through f so that the handle can be exchanged under the reader.
func (f *file) ReadAt(p []byte, offset int64) (int, error) { return f.handle.ReadAt(p, offset) }

func (f *file) rename(path string) {
	name := filepath.Base(path)
	kind, _ := kindOf(name)
	f.path, f.gone, f.active = path, time.Time{}, kind != kindOther && !isArchiveName(name)
	// journald adds the tilde to a file that a dead writer left, so its header may be behind.
	f.reader.Live = !strings.HasSuffix(name, "~")
}

// head returns the first seqnum, or for an empty file the least that it can get.
func (f *file) head() uint64 {
	header := f.reader.Header()
	if header.HeadSeqnum == 0 {
		return header.TailSeqnum + 1
	}
	return header.HeadSeqnum
}

func (f *file) refresh() error {
	return f.reader.Refresh(func() (int64, error) {
		info, err := f.handle.Stat()
		if err != nil {
			return 0, err
		}
		return info.Size(), nil
	})
}

// vacuumed reports whether the file has been emptied. journald frees the blocks
// of a file that it deletes, even while others have it open.
func (f *file) vacuumed() bool {
	var magic [len(journal.Magic)]byte
	_, err := f.handle.ReadAt(magic[:], 0)
	return (err == nil || errors.Is(err, io.EOF)) && string(magic[:]) != journal.Magic
}

func (f *file) close() {
	_ = f.handle.Close() // it was only read
	f.reader = nil
}

package socket

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

const (
	// maxPassedFile bounds a passed file, which as a rule holds one entry.
	maxPassedFile = events.MaxEventSize
	// diskPatience is how long intake waits for a passed file that is not in memory.
	diskPatience = 5 * time.Second
	// closers and closeQueue bound the threads and descriptors that slow closes hold.
	closers    = 8
	closeQueue = 256

	allSeals = unix.F_SEAL_SHRINK | unix.F_SEAL_GROW | unix.F_SEAL_WRITE | unix.F_SEAL_SEAL
)

// passedFiles reads and closes what senders pass. Only a file in memory is sure
// not to block: FUSE or NFS can hold up a stat, and a lingering socket a close.
// So all others are handled away from intake.
type passedFiles struct {
	// buffer is outside the heap, so that large entries leave no garbage.
	buffer  []byte
	toClose chan int
	// reading is set while a read of a disk file has not returned.
	reading atomic.Bool
}

func newPassedFiles() *passedFiles {
	// Without a buffer, files are read into the heap.
	buffer, _ := reserve(maxPassedFile)
	p := &passedFiles{buffer: buffer, toClose: make(chan int, closeQueue)}
	for range closers {
		go func() {
			for fd := range p.toClose {
				_ = unix.Close(fd)
			}
		}()
	}
	return p
}

func (p *passedFiles) release() {
	close(p.toClose)
	_ = unix.Munmap(p.buffer)
}

// recycle gives the memory of the last file back to the kernel.
func (p *passedFiles) recycle() { _ = unix.Madvise(p.buffer, unix.MADV_DONTNEED) }

// sealsOf fails for all but a file in memory, and asks no file system.
func sealsOf(fd int) (seals int, inMemory bool) {
	seals, err := unix.FcntlInt(uintptr(fd), unix.F_GET_SEALS, 0)
	if err != nil {
		return 0, false
	}
	return seals, true
}

func (p *passedFiles) close(fd int) {
	if _, inMemory := sealsOf(fd); inMemory {
		_ = unix.Close(fd)
	} else {
		p.toClose <- fd
	}
}

// read returns a passed file's content, valid until recycle. Like journald, it
// takes a file without seals only from root, or from the top of a temporary folder.
func (p *passedFiles) read(fd int, fromRoot bool) ([]byte, error) {
	seals, inMemory := sealsOf(fd)
	if seals&allSeals != allSeals && !fromRoot && !isTemporary(fd) {
		return nil, errors.New("neither sealed nor temporary")
	}
	if inMemory {
		return journal.ReadNativeFile(fd, maxPassedFile, p.buffer)
	}
	return p.readFromDisk(fd)
}

func isTemporary(fd int) bool {
	path, _ := os.Readlink("/proc/self/fd/" + strconv.Itoa(fd))
	dir := filepath.Dir(path)
	return dir == "/tmp" || dir == "/var/tmp" || dir == "/dev/shm"
}

func (p *passedFiles) readFromDisk(fd int) ([]byte, error) {
	if p.reading.Load() {
		return nil, errors.New("an earlier file is still stuck")
	}
	// The reader may outlive this call, so it gets a descriptor of its own.
	own, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	type result struct {
		content []byte
		err     error
	}
	done := make(chan result, 1)
	p.reading.Store(true)
	go func() {
		content, err := journal.ReadNativeFile(own, maxPassedFile, nil)
		_ = unix.Close(own)
		p.reading.Store(false)
		done <- result{content, err}
	}()
	select {
	case r := <-done:
		return r.content, r.err
	case <-time.After(diskPatience):
		return nil, os.ErrDeadlineExceeded
	}
}

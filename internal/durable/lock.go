package durable

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"
)

// ErrLocked means that another process is using a folder.
var ErrLocked = errors.New("in use by another process")

const (
	// LockName is the file that Lock keeps in a folder.
	LockName = ".lock"
	// SlotPrefix starts the name of a further replica's folder. No escaped host starts with it.
	SlotPrefix = "@"

	maxSlots = 256
)

// Lock makes dir and claims it until the returned file is closed or the process ends.
func Lock(dir string) (*os.File, error) {
	if err := MkdirAll(dir, 0o750); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(dir, LockName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = ErrLocked
		}
		return nil, errors.Join(fmt.Errorf("lock %s: %w", dir, err), file.Close())
	}
	return file, nil
}

// LockSlot claims root, or else the first free one of root/@2, root/@3 and so
// on, so that replicas can share a volume without sharing a file.
func LockSlot(root string) (dir string, lock *os.File, err error) {
	dir = root
	for slot := 2; slot <= maxSlots; slot++ {
		if lock, err = Lock(dir); !errors.Is(err, ErrLocked) {
			break
		}
		dir = filepath.Join(root, SlotPrefix+strconv.Itoa(slot))
	}
	return dir, lock, err
}

package durable

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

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

// Slots lists root and the further folders that LockSlot has made in it.
func Slots(root string) []string {
	slots := []string{root}
	entries, _ := os.ReadDir(root) // A folder that cannot be read has no slots.
	for _, entry := range entries {
		if entry.IsDir() && strings.HasPrefix(entry.Name(), SlotPrefix) {
			slots = append(slots, filepath.Join(root, entry.Name()))
		}
	}
	return slots
}

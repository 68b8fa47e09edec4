package chaos

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// roomy is a disk's size between faults. A tmpfs takes memory only for what it holds.
	roomy = "size=64g"
	// fillerSize is the room that is left when a disk shrinks, and that the filler then takes.
	fillerSize = 1 << 20
)

// disk is a tmpfs that can be made full.
type disk struct {
	dir string

	mu   sync.Mutex
	full bool
	// freed is when the disk was last full.
	freed time.Time
}

func (f *fleet) newDisk(dir string) *disk {
	if err := errors.Join(os.MkdirAll(dir, 0o755), unix.Mount("chaos", dir, "tmpfs", 0, roomy)); err != nil {
		f.t.Fatalf("mount a tmpfs: %v", err)
	}
	f.t.Cleanup(func() {
		var err error
		if f.keep() {
			err = os.CopyFS(dir+".kept", os.DirFS(dir))
		}
		if err = errors.Join(err, unix.Unmount(dir, unix.MNT_DETACH), os.Remove(dir)); err == nil && f.keep() {
			err = os.Rename(dir+".kept", dir)
		}
		if err != nil {
			f.t.Error(err)
		}
	})
	return &disk{dir: dir}
}

func (d *disk) filler() string { return filepath.Join(d.dir, "filler") }

// fill shrinks the disk to little more than it holds, and writes a file until nothing fits.
func (d *disk) fill() error {
	d.mu.Lock()
	d.full = true
	d.mu.Unlock()
	err := error(unix.EINVAL)
	// The size is refused if the stage has outgrown it in the meantime.
	for room := uint64(fillerSize); errors.Is(err, unix.EINVAL) && room < 1<<30; room *= 2 {
		var state unix.Statfs_t
		if err = unix.Statfs(d.dir, &state); err == nil {
			size := (state.Blocks-state.Bfree)*uint64(state.Bsize) + room
			err = unix.Mount("", d.dir, "", unix.MS_REMOUNT, fmt.Sprint("size=", size))
		}
	}
	if err != nil {
		return fmt.Errorf("shrink %s: %w", d.dir, err)
	}
	return d.topUp()
}

// topUp takes whatever room the stage has made for itself.
func (d *disk) topUp() error {
	filler, err := os.OpenFile(d.filler(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer filler.Close()
	for zeros := make([]byte, fillerSize); err == nil; {
		_, err = filler.Write(zeros)
	}
	if errors.Is(err, unix.ENOSPC) {
		return nil
	}
	return err
}

func (d *disk) free() error {
	err := errors.Join(os.Remove(d.filler()), unix.Mount("", d.dir, "", unix.MS_REMOUNT, roomy))
	d.mu.Lock()
	defer d.mu.Unlock()
	d.full, d.freed = false, time.Now()
	return err
}

func (d *disk) fullSince(t time.Time) bool {
	if d == nil {
		return false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.full || d.freed.After(t)
}

// Package durable makes changes to files survive a crash or a power cut.
package durable

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// TempSuffix ends the name of a file that is not yet in place.
const TempSuffix = ".tmp"

// WriteFile replaces path in one step: a crash leaves the old content or the new.
func WriteFile(path string, data []byte, mode fs.FileMode) error {
	// What a crash left behind would keep its own mode.
	if err := unix.Unlink(path + TempSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return &fs.PathError{Op: "remove", Path: path + TempSuffix, Err: err}
	}
	file, err := os.OpenFile(path+TempSuffix, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, mode)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return Rename(file.Name(), path)
}

// Rename moves a synced file within its folder, and syncs the folder.
func Rename(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return Sync(filepath.Dir(to))
}

// MkdirAll makes a folder and its parents, and syncs each new entry.
func MkdirAll(path string, mode fs.FileMode) error {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil
	}
	parent := filepath.Dir(filepath.Clean(path))
	if _, err := os.Stat(parent); errors.Is(err, fs.ErrNotExist) {
		if err := MkdirAll(parent, mode); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(path, mode); err != nil {
		return err
	}
	return Sync(parent)
}

// Sync flushes one file or folder.
func Sync(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// SyncFS flushes the whole file system around path, which is cheaper than
// syncing thousands of files one by one.
func SyncFS(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	if err = unix.Syncfs(int(file.Fd())); err != nil {
		err = fmt.Errorf("syncfs %s: %w", path, err)
	}
	return errors.Join(err, file.Close())
}

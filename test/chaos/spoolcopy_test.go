package chaos

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/auditline/auditline/internal/retry"
)

// A spool file lives at least until an archive has synced it, which takes far longer than this.
const spoolPoll = 25 * time.Millisecond

// copySpool keeps every file of a spool until ctx ends. It holds each one open
// from when it appears, and copies it once the collector has removed it. A hard
// link would keep a full disk from ever having room again.
func copySpool(ctx context.Context, spool, kept string) error {
	open := map[string]*os.File{}
	copies := 0
	for running := true; running; {
		running = retry.Sleep(ctx, spoolPoll)
		paths, err := filepath.Glob(filepath.Join(spool, "*", "*.spool"))
		if err != nil {
			return err
		}
		for _, path := range paths {
			if open[path] != nil {
				continue
			}
			if file, err := os.Open(path); err == nil {
				open[path] = file
			} else if !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		for path, file := range open {
			info, err := file.Stat()
			if err == nil && (!running || info.Sys().(*syscall.Stat_t).Nlink == 0) {
				delete(open, path)
				// A name comes again if its first file could not be set up.
				copies++
				err = copyFile(file, fmt.Sprintf("%s%s.%06d", kept, path[len(spool):], copies))
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func copyFile(from *os.File, path string) error {
	defer from.Close()
	data, err := io.ReadAll(from)
	return errors.Join(err, os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, data, 0o644))
}

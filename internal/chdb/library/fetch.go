package library

import (
	"archive/tar"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"time"

	"github.com/klauspost/compress/gzip"

	"github.com/auditline/auditline/internal/durable"
)

// release is an npm package and the SHA-256 of its tarball.
type release struct{ spec, digest string }

var pinned = release{
	spec:   "@chdb/lib-linux-x64-gnu@" + Version,
	digest: "c0d32b129e988f2b9a9a31c9141aecf5e1e2453f9a079efc4d36ab8e3f92b2ad",
}

const lockPoll = 25 * time.Millisecond

// Fetch returns the library's path, after getting the pinned release into the
// user's cache if Find finds none. It says what it does on notes.
func Fetch(ctx context.Context, notes io.Writer) (string, error) {
	if path, err := Find(); err == nil {
		return path, nil
	} else if os.Getenv(PathVariable) != "" {
		return "", fmt.Errorf("%s names no library: correct it or unset it", PathVariable)
	}
	if runtime.GOOS != "linux" || runtime.GOARCH != "amd64" {
		return "", fmt.Errorf("no release of chDB is pinned for %s/%s: get %s from the chDB project and set %s, or set AUDITLINE_CLICKHOUSE_DSN",
			runtime.GOOS, runtime.GOARCH, fileName, PathVariable)
	}
	folder, err := cacheFolder()
	if err != nil {
		return "", fmt.Errorf("find cache folder: %w", err)
	}
	return pinned.install(ctx, folder, notes)
}

// AwaitLock is durable.Lock that waits for the holder. It calls waiting once if there is one.
func AwaitLock(ctx context.Context, folder string, waiting func()) (*os.File, error) {
	for first := true; ; first = false {
		lock, err := durable.Lock(folder)
		if !errors.Is(err, durable.ErrLocked) {
			return lock, err
		}
		if first {
			waiting()
		}
		select {
		case <-ctx.Done():
			return nil, errors.Join(err, ctx.Err())
		case <-time.After(lockPoll):
		}
	}
}

func (r release) install(ctx context.Context, folder string, notes io.Writer) (path string, err error) {
	lock, err := AwaitLock(ctx, folder, func() { fmt.Fprintln(notes, "waiting for another fetch") })
	if err != nil {
		return "", err
	}
	defer lock.Close()
	path = filepath.Join(folder, fileName)
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	work := filepath.Join(folder, "download")
	if err := errors.Join(os.RemoveAll(work), os.Mkdir(work, 0o700)); err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(work)) }()

	fmt.Fprintf(notes, "fetching %s with npm, once (180 MB; 570 MB unpacked)\n", r.spec)
	tarball, err := r.pack(ctx, work)
	if err != nil {
		return "", err
	}
	if err := r.extract(tarball, path+durable.TempSuffix); err != nil {
		return "", err
	}
	// A crash before this rename leaves files that the next fetch overwrites.
	return path, durable.Rename(path+durable.TempSuffix, path)
}

func (r release) pack(ctx context.Context, work string) (string, error) {
	npm := exec.CommandContext(ctx, "npm", "pack", "--ignore-scripts", "--loglevel=error", r.spec)
	npm.Dir = work
	if output, err := npm.CombinedOutput(); errors.Is(err, exec.ErrNotFound) {
		return "", fmt.Errorf("npm is not installed: install it, or take %s from the package %s and set %s", fileName, r.spec, PathVariable)
	} else if err != nil {
		return "", fmt.Errorf("npm pack %s: %w: %s", r.spec, err, output)
	}
	files, err := os.ReadDir(work)
	if err != nil || len(files) != 1 {
		return "", errors.Join(fmt.Errorf("npm pack left %d files, want 1", len(files)), err)
	}
	return filepath.Join(work, files[0].Name()), nil
}

func (r release) extract(tarball, path string) error {
	file, err := os.Open(tarball)
	if err != nil {
		return err
	}
	defer file.Close()
	hash := sha256.New()
	size, err := io.Copy(hash, file)
	if err != nil {
		return err
	}
	if digest := hex.EncodeToString(hash.Sum(nil)); digest != r.digest {
		return fmt.Errorf("%s has SHA-256 %s, not the pinned %s: nothing was installed; check npm's registry setting", r.spec, digest, r.digest)
	}
	plain, err := gzip.NewReader(io.NewSectionReader(file, 0, size))
	if err != nil {
		return fmt.Errorf("unpack %s: %w", r.spec, err)
	}
	for members := tar.NewReader(plain); ; {
		header, err := members.Next()
		if err != nil {
			return fmt.Errorf("find %s in %s: %w", fileName, r.spec, err)
		}
		if header.Name == "package/"+fileName {
			return save(path, members)
		}
	}
}

func save(path string, content io.Reader) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o755)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, content)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

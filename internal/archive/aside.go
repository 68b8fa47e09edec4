package archive

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/auditline/auditline/internal/durable"
)

// setAside moves what follows end into dot-files beside the segment.
func (w *Writer) setAside(segment Segment, end Position) error {
	stamp := time.Now().UTC().Format("20060102T150405.000000000")
	for path, keep := range map[string]int64{segment.Bodies(): end.Bodies, segment.Trail(): end.Trail} {
		info, err := os.Stat(path)
		if absent(err) || err == nil && keep > 0 && info.Size() <= keep {
			continue
		} else if err != nil {
			return err
		}
		aside := filepath.Join(filepath.Dir(path), "."+filepath.Base(path)+".aside-"+stamp)
		if keep == 0 {
			err = durable.Rename(path, aside)
		} else {
			err = moveTail(path, keep, aside)
		}
		if err != nil {
			return err
		}
		// A crash here leaves the other file's tail, which the next start sets aside too.
		w.options.Metrics.setAside.Add(float64(info.Size() - keep))
		w.options.Log.Warn("set aside a tail that was never committed", "file", path, "offset", keep, "bytes", info.Size()-keep, "kept_in", aside)
	}
	return nil
}

func moveTail(path string, keep int64, aside string) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	copied, err := os.OpenFile(aside, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fileMode)
	if err != nil {
		return err
	}
	if _, err = file.Seek(keep, io.SeekStart); err == nil {
		_, err = io.Copy(copied, file)
	}
	if err = errors.Join(err, copied.Close()); err != nil {
		return errors.Join(err, os.Remove(aside))
	}
	return errors.Join(file.Truncate(keep), file.Sync())
}

package recordfiles

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	// PartialSuffix ends the name of the file that is being written.
	PartialSuffix = ".records.partial"
	plainSuffix   = ".records"
	gzipSuffix    = ".records.gz"
	// stagedSuffix marks the compressed copy of a partial file, before it is in place.
	stagedSuffix = ".records.gz.tmp"

	fileMode = 0o640
	dirMode  = 0o750

	timeLayout = "20060102T150405Z"
	volumeSize = 8
)

var (
	volumePattern = regexp.MustCompile(`^[0-9a-f]{16}$`)
	stemPattern   = regexp.MustCompile(`^(\d{8}T\d{6}Z)-([0-9a-f]{16})-(\d{6,19})$`)
)

func newVolume() string {
	var id [volumeSize]byte
	rand.Read(id[:]) // It is documented never to fail.
	return hex.EncodeToString(id[:])
}

func validVolume(id string) bool { return volumePattern.MatchString(id) }

// stem is a file's name without its suffix.
type stem struct {
	opened time.Time
	volume string
	number uint64
}

func (s stem) String() string {
	return fmt.Sprintf("%s-%s-%06d", s.opened.UTC().Format(timeLayout), s.volume, s.number)
}

// working returns the path of the file before it is finished.
func (s stem) working(dir, suffix string) string { return filepath.Join(dir, s.String()+suffix) }

// final returns the path of the finished file.
func (s stem) final(dir, suffix string) string {
	return filepath.Join(dir, s.opened.UTC().Format("2006/01/02"), s.String()+suffix)
}

// listStems finds our files with the given suffix, directly in dir.
func listStems(dir, suffix string) ([]stem, error) {
	entries, err := os.ReadDir(dir)
	var stems []stem
	for _, entry := range entries {
		name, found := strings.CutSuffix(entry.Name(), suffix)
		if parts := stemPattern.FindStringSubmatch(name); found && parts != nil {
			opened, errTime := time.Parse(timeLayout, parts[1])
			number, errNumber := strconv.ParseUint(parts[3], 10, 64)
			if errTime == nil && errNumber == nil {
				stems = append(stems, stem{opened, parts[2], number})
			}
		}
	}
	return stems, err
}

// HasPartial reports whether a folder holds an unfinished file.
func HasPartial(dir string) bool {
	partials, _ := listStems(dir, PartialSuffix) // A folder that cannot be read has none to finish.
	return len(partials) > 0
}

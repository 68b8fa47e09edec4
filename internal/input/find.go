package input

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/progress"
	"github.com/auditline/auditline/internal/rules"
	"github.com/auditline/auditline/pkg/events"
)

// StandardInput is the path that stands for it.
const StandardInput = "-"

// Options says how to read, and where findings go.
type Options struct {
	// Rules give journal entries and fez records their meaning.
	Rules *rules.Set
	// Problem takes what was damaged or left out. Reading goes on.
	Problem func(error)
	// Note takes what is worth knowing and is no fault.
	Note func(string)
	// Idle, if set, is called before a read from a pipe, which may wait.
	Idle func()
	// Rereadable says that AUDTRAIL without bodies will be read twice, even from a pipe.
	Rereadable bool
}

// Set is the input of one command.
type Set struct {
	// Sources are in the order given. All journal files are one source.
	Sources []*Source
	// Unusable counts the paths of which nothing could be read.
	Unusable int
	// Progress, if set before reading, counts up to Size.
	Progress *progress.Bar

	options  Options
	journals *Source
	// shown holds the records met in folders, since the volumes of an archive overlap.
	shown map[events.Log]*events.RangeSet
}

// Source is one file, or the journal files merged.
type Source struct {
	Name   string
	Format Format

	set      *Set
	files    []*file
	inFolder bool
}

// Find looks at the paths, and in and below those that are folders. The caller closes the set.
func Find(ctx context.Context, paths []string, options Options) *Set {
	s := &Set{options: options, shown: map[events.Log]*events.RangeSet{}}
	for _, path := range paths {
		var err error
		if info, statErr := os.Stat(path); path != StandardInput && statErr == nil && info.IsDir() {
			err = s.addFolder(ctx, path)
		} else {
			err = s.addFile(ctx, path, false)
		}
		if err != nil && ctx.Err() == nil {
			s.Unusable++
			options.Problem(err)
		}
	}
	return s
}

// Size returns the bytes to be read, or -1 if a pipe is among them.
func (s *Set) Size() (total int64) {
	for _, source := range s.Sources {
		for _, f := range source.files {
			if f.size < 0 {
				return -1
			}
			if total += f.size; s.options.Rereadable && source.Format == AuditTrail && !source.HasBodies() {
				total += f.size
			}
		}
	}
	return total
}

// Close frees pipes and temporary files.
func (s *Set) Close() (err error) {
	for _, source := range s.Sources {
		for _, f := range source.files {
			err = errors.Join(err, f.close())
		}
	}
	return err
}

func (s *Set) addFile(ctx context.Context, path string, inFolder bool) error {
	f := &file{set: s, path: path, name: path}
	if path == StandardInput {
		f.name = "standard input"
	}
	format, err := f.examine(ctx)
	if err != nil {
		if pathErr := new(fs.PathError); errors.As(err, &pathErr) && pathErr.Path == path {
			err = pathErr.Err
		}
		return errors.Join(fmt.Errorf("%s: %w", f.name, err), f.close())
	}
	if format == Empty && !inFolder {
		s.options.Note(f.name + ": empty")
	}
	if format == JournalFile && s.journals != nil {
		s.journals.files = append(s.journals.files, f)
		s.journals.Name = fmt.Sprintf("%d journal files", len(s.journals.files))
		return nil
	}
	source := &Source{Name: f.name, Format: format, set: s, files: []*file{f}, inFolder: inFolder}
	if s.Sources = append(s.Sources, source); format == JournalFile {
		s.journals = source
	}
	return nil
}

// telling matches the names of files that should be readable, so that damage to their start is not passed over.
var telling = regexp.MustCompile(`\.(journal~?|audtrail|records|export|jsonl)(\.(gz|xz|zst|bz2|lz4))?$`)

func (s *Set) addFolder(ctx context.Context, dir string) error {
	var skipped []string
	known := 0
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		path := filepath.Join(dir, name)
		switch {
		case err != nil:
			known++
			s.Unusable++
			s.options.Problem(fmt.Errorf("%s: %w", path, errors.Unwrap(err)))
			return nil
		case name != "." && strings.HasPrefix(entry.Name(), ".") && entry.IsDir():
			return fs.SkipDir
		case entry.IsDir(), isWorkingFile(path):
			return nil
		}
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
			skipped = append(skipped, path)
		} else if err := s.addFile(ctx, path, true); errors.Is(err, ErrUnknownFormat) && !telling.MatchString(name) {
			skipped = append(skipped, path)
		} else if known++; err != nil && ctx.Err() == nil {
			s.Unusable++
			s.options.Problem(err)
		}
		return ctx.Err()
	})
	switch {
	case err != nil:
		return err
	case known == 0 && len(skipped) > 0:
		return fmt.Errorf("%s: no file in this folder is of a format that auditline reads", dir)
	case known == 0:
		s.options.Note(dir + ": this folder holds no entries")
	case len(skipped) > 0:
		s.options.Note(fmt.Sprintf("%s: files of other formats skipped: %d, the first of them %s", dir, len(skipped), skipped[0]))
	}
	return nil
}

// isWorkingFile knows what auditline keeps beside its entries.
func isWorkingFile(path string) bool {
	return archive.IsSidecar(path) || strings.HasPrefix(filepath.Base(path), ".") || strings.HasSuffix(path, ".records.gz.tmp")
}

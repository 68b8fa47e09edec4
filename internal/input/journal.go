package input

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/auditline/auditline/pkg/journal"
)

// checkEvery is how many entries pass between looks at the context and the progress bar.
const checkEvery = 1024

func (r *reading) journalFiles(ctx context.Context) {
	var readers []*journal.Reader
	var size, entries int64
	for _, f := range r.files {
		reader, err := f.openJournal(ctx)
		if ctx.Err() != nil {
			return
		}
		if f.cut != nil {
			r.Problem(fmt.Errorf("%s: %w", f.name, f.cut))
		}
		if err != nil {
			r.set.Unusable++
			r.Problem(err)
			continue
		}
		defer reader.Close()
		readers = append(readers, reader)
		if f.copied == nil {
			size += f.size
		}
		entries += int64(min(reader.Header().Entries, MaxUnpackedSize))
	}
	merged, it := journal.Merge(readers...), &r.item
	for n, altered := 1, 0; ; n++ {
		if n%checkEvery == 0 {
			if r.set.Progress.Add(size * checkEvery / max(entries, 1)); ctx.Err() != nil {
				return
			}
		}
		switch err := merged.Next(&it.entry); {
		case atEnd(err):
			if altered > 0 {
				r.set.options.Note(fmt.Sprintf("%s: warning: entries that do not match journald's hashes: %d; `cat --filter %s=1` shows them",
					r.Name, altered, FieldAltered))
			}
			return
		case err != nil:
			r.Problem(err)
		default:
			if it.entry.Altered {
				altered++
			}
			it.reset("entry", it.entry.Cursor.Seqnum)
			if it.Entry = &it.entry; !r.emit() {
				return
			}
		}
	}
}

// openJournal unpacks the file if need be, because its objects are read out of order.
func (f *file) openJournal(ctx context.Context) (*journal.Reader, error) {
	if f.size >= 0 && !f.compressed {
		return journal.Open(f.path)
	}
	if err := f.copy(ctx); err != nil {
		return nil, fmt.Errorf("%s: %w", f.name, err)
	}
	info, err := f.copied.Stat()
	if err != nil {
		return nil, err
	}
	return journal.NewReader(f.name, f.copied, info.Size())
}

type lineEntryReader interface {
	journal.EntryReader
	Line() int
}

func (r *reading) journalStream(content io.Reader) error {
	var reader lineEntryReader = journal.NewJSONReader(content)
	if r.Format == JournalExport {
		reader = journal.NewExportReader(content)
	}
	it, noted := &r.item, false
	for {
		err := reader.Next(&it.entry)
		it.reset("line", uint64(reader.Line()))
		if err == nil && it.entry.Cursor == (journal.Cursor{}) {
			if _, ok := it.entry.Get(journal.FieldMessage); !ok {
				r.Problem(it.Fault(errors.New("not a journal entry: it has no cursor, time or MESSAGE")))
				continue
			}
		}
		if bad, ok := errors.AsType[*journal.LineError](err); ok {
			it.position = uint64(bad.Line)
			r.Problem(it.Fault(bad.Err))
			continue
		} else if atEnd(err) {
			return nil
		} else if err != nil {
			return fmt.Errorf("after line %d: %w", reader.Line(), err)
		}
		if it.entry.Damaged && !noted {
			noted = true
			r.set.options.Note(it.Fault(errors.New("journalctl left out a large value; with --all it keeps them")).Error())
		}
		if it.Entry = &it.entry; !r.emit() {
			return nil
		}
	}
}

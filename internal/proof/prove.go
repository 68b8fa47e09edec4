package proof

import (
	"context"
	"errors"
	"fmt"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/progress"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/filter"
)

// DefaultLimit keeps a loose filter from disclosing a whole log.
const DefaultLimit = 1000

var (
	// ErrNoMatch means that the archive holds no event that was asked for.
	ErrNoMatch = errors.New("no event matches")
	// ErrNotCovered means that an event is newer than its log's latest checkpoint.
	ErrNotCovered = errors.New("no checkpoint covers it yet; the chainer signs one within seconds")
)

// Selection picks events. Each part that is set must match.
type Selection struct {
	Host   string
	LogID  uint64
	Seqs   events.RangeSet
	Filter *filter.Filter
	// Limit is the most events that may match.
	Limit int
}

// Prove finds the selected events, and proves each against its log's latest checkpoint.
func Prove(ctx context.Context, reader *archive.Reader, selection Selection) (*File, error) {
	logs, err := selection.logs(reader)
	if err != nil {
		return nil, err
	}
	bar := progress.New("searching", -1)
	defer bar.Clear()
	file, room := &File{Format: Format}, selection.Limit
	var seqs events.RangeSet
	for _, log := range logs {
		found, err := selection.find(ctx, reader, log, room, &seqs, bar)
		if err != nil {
			return nil, err
		}
		if len(found) == 0 {
			continue
		}
		proven, err := proveLog(ctx, reader, log, found)
		if err != nil {
			return nil, fmt.Errorf("prove log %v: %w", log, err)
		}
		file.Logs, room = append(file.Logs, proven), room-len(found)
	}
	if len(file.Logs) == 0 {
		return nil, fmt.Errorf("%w: check the host, log and seq with `auditline cat`; pruned events cannot be proved", ErrNoMatch)
	}
	if lacking := selection.Seqs.Subtract(seqs); len(lacking) > 0 && selection.Filter == nil {
		return nil, fmt.Errorf("%w seq %.100s: it was pruned, has not arrived, or is on a volume that was not given", ErrNoMatch, lacking.String())
	}
	return file, nil
}

func (s Selection) logs(reader *archive.Reader) ([]events.Log, error) {
	if s.Host != "" && s.LogID != 0 {
		return []events.Log{{Host: s.Host, ID: s.LogID}}, nil
	}
	all, err := reader.Logs()
	var logs []events.Log
	for _, log := range all {
		if (s.Host == "" || log.Host == s.Host) && (s.LogID == 0 || log.ID == s.LogID) {
			logs = append(logs, log)
		}
	}
	// The same seq in another log is another event, which the proof must not disclose by accident.
	if err == nil && len(logs) > 1 && len(s.Seqs) > 0 && s.Filter == nil {
		err = fmt.Errorf("%d logs fit, among them %v and %v: pick one with --host and --log", len(logs), logs[0], logs[1])
	}
	return logs, err
}

func (s Selection) find(ctx context.Context, reader *archive.Reader, log events.Log, room int, seen *events.RangeSet, bar *progress.Bar) ([]Event, error) {
	seqs := s.Seqs
	if len(seqs) == 0 {
		seqs = archive.AllSeqs()
	}
	var found []Event
	var event events.Event
	for span, err := range reader.Spans(log, seqs) {
		if err = errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		size := 0
		for i := range span.Records {
			record := &span.Records[i]
			if _, err := event.Decode(record.Body); err != nil {
				return nil, err
			}
			if size += len(record.Body); !seqs.Contains(event.Seq) || !s.Filter.Match(&event) {
				continue
			}
			if len(found) == room {
				return nil, fmt.Errorf("more than %d events match: pick fewer, or raise --limit", s.Limit)
			}
			seen.Add(event.Seq)
			// Decoded anew, so that the record's text does not keep the whole block in memory.
			body := []byte(record.Body)
			if _, err := event.Decode(string(body)); err != nil {
				return nil, err
			}
			found = append(found, Event{Record: recordOf(record, &event), Body: body})
		}
		bar.Add(int64(size))
	}
	return found, nil
}

func proveLog(ctx context.Context, reader *archive.Reader, log events.Log, found []Event) (Log, error) {
	signed, err := reader.Checkpoint(log)
	if errors.Is(err, archive.ErrNotHeld) {
		return Log{}, fmt.Errorf("record %d: %w", found[0].Record.ID, ErrNotCovered)
	} else if err != nil {
		return Log{}, err
	}
	state, err := checkpoint.Parse(signed)
	if err != nil {
		return Log{}, err
	}
	if !checkpoint.IsSigned(signed) {
		return Log{}, errors.New("its checkpoint is not signed, so a proof would show nothing: give the chainer a key from `auditline keygen`")
	}
	if last := found[len(found)-1].Record.ID; last >= state.Size {
		return Log{}, fmt.Errorf("record %d: %w", last, ErrNotCovered)
	}
	tree, err := reader.Tree(log)
	if err != nil {
		return Log{}, err
	}
	for i := range found {
		event := &found[i]
		path, err := tree.Inclusion(event.Record.ID, state.Size)
		if err = errors.Join(err, ctx.Err()); err != nil {
			return Log{}, err
		}
		event.Inclusion = make([]Hash, len(path))
		for j, hash := range path {
			event.Inclusion[j] = Hash(hash)
		}
		if _, _, err := event.Check(signed); err != nil {
			return Log{}, fmt.Errorf("record %d: %w; run `auditline verify` on the archive", event.Record.ID, err)
		}
	}
	return Log{Checkpoint: string(signed), Events: found}, nil
}

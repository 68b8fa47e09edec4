package verify

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/internal/proof"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// One wrong key is a finding for every file, so the lists are bounded. The rest is counted.
	maxFindingsPerLog = 20
	maxFindings       = 1000
	maxNotes          = 1000
	// maxTextLines bounds each list in the report for people.
	maxTextLines = 100

	jsonVersion = 1
)

// Problem is the class of a finding, for machines.
type Problem string

// The problems.
const (
	Changed     Problem = "changed"     // a file or row is not as it was written
	Missing     Problem = "missing"     // records, a file or a volume are gone
	Untrusted   Problem = "untrusted"   // no given key signed it
	Misplaced   Problem = "misplaced"   // it belongs to another log or deployment, or to none
	Forked      Problem = "forked"      // two accounts of a log differ
	RolledBack  Problem = "rolled_back" // a log is shorter than it once was
	RowDoubled  Problem = "doubled"     // a copy holds a record twice
	RowInvented Problem = "invented"    // a copy holds a record that the archive lacks
)

// Finding is one reason why something is not intact.
type Finding struct {
	Problem Problem `json:"problem"`
	// Host and LogID are empty when the finding is not about one log.
	Host  string `json:"host,omitempty"`
	LogID uint64 `json:"log_id,omitempty"`
	// Record is the first id that is affected.
	Record  uint64 `json:"record"`
	File    string `json:"file"`
	Offset  int64  `json:"offset"`
	Message string `json:"message"`
}

func (f Finding) String() string {
	place := fmt.Sprintf("%s, offset %d", f.File, f.Offset)
	if f.File == tableName {
		place = f.File
	}
	switch {
	case f.Host != "":
		place = fmt.Sprintf("log %v, record %d, %s", events.Log{Host: f.Host, ID: f.LogID}, f.Record, place)
	case f.Record > 0 || strings.HasSuffix(f.File, archive.TrailSuffix):
		place = fmt.Sprintf("record %d, %s", f.Record, place)
	}
	return place + ": " + f.Message
}

func (f Finding) of(log events.Log) Finding {
	f.Host, f.LogID = log.Host, log.ID
	return f
}

func damageFinding(problem Problem, damage *archive.Damage) Finding {
	return Finding{Problem: problem, Record: damage.Record, File: damage.Path, Offset: damage.Offset, Message: damage.Problem}
}

// LogResult is what was found of one log.
type LogResult struct {
	Deployment string `json:"deployment"`
	Host       string `json:"host"`
	LogID      uint64 `json:"log_id"`
	// Size is the id after the last record, and Records counts those that were checked.
	Size    uint64 `json:"size"`
	Records uint64 `json:"records"`
	// Pruned counts the records that a statement says were removed.
	Pruned uint64 `json:"pruned"`
	// Unsigned counts the records that no checkpoint covers yet.
	Unsigned uint64 `json:"unsigned"`
	// TornBytes counts what an interrupted write left after the last whole record.
	TornBytes int64 `json:"torn_bytes"`

	// checkpoint is the latest, and written when a segment last changed.
	checkpoint []byte
	written    time.Time
	ids        events.RangeSet
}

// Log returns the log's name.
func (l *LogResult) Log() events.Log { return events.Log{Host: l.Host, ID: l.LogID} }

// VolumeResult is what a volume's inventory says.
type VolumeResult struct {
	Dir        string    `json:"dir"`
	Volume     string    `json:"volume"`
	Deployment string    `json:"deployment"`
	Time       time.Time `json:"time"`
	Closed     bool      `json:"closed"`
}

// Result says what was checked, and what was found.
type Result struct {
	// KeyChecked means that signatures were checked.
	KeyChecked bool `json:"key_checked"`
	// Records counts the records that were checked, in archives and in single files.
	Records  uint64    `json:"records"`
	Findings []Finding `json:"findings"`
	// MoreFindings counts those that are not listed.
	MoreFindings int `json:"more_findings"`
	// Checked has a line for each thing that was compared, and Notes for what is no
	// alarm but should be known, above all what was not checked.
	Checked []string       `json:"checked"`
	Notes   []string       `json:"notes"`
	Volumes []VolumeResult `json:"volumes"`
	Logs    []LogResult    `json:"logs"`
	// Proven has the events of the proof files that hold.
	Proven []ProvenEvent `json:"proven"`

	earlier []Anchor
}

// Intact reports whether nothing was found.
func (r *Result) Intact() bool { return len(r.Findings) == 0 }

// Err is nil if nothing was found, and else names the first finding.
func (r *Result) Err() error {
	if r.Intact() {
		return nil
	}
	return fmt.Errorf("not intact, with %s; the first: %v", count(len(r.Findings)+r.MoreFindings, "finding"), r.Findings[0])
}

func (r *Result) add(findings ...Finding) {
	room := min(len(findings), maxFindings-len(r.Findings))
	r.Findings = append(r.Findings, findings[:room]...)
	r.MoreFindings += len(findings) - room
}

func (r *Result) note(notes ...string) {
	for _, note := range notes {
		if len(r.Notes) < maxNotes {
			r.Notes = append(r.Notes, note)
		} else {
			r.Notes[maxNotes-1] = "further notes are left out"
		}
	}
}

// Checkpoints returns each log's latest checkpoint, for a later run's Since. Those
// of this run's Since stay for the logs that it did not see.
func (r *Result) Checkpoints() []byte {
	var list []byte
	seen := map[string]bool{}
	for i := range r.Logs {
		if log := &r.Logs[i]; log.checkpoint != nil {
			list, seen[log.Deployment+"/"+archive.LogPath(log.Log())] = append(list, log.checkpoint...), true
			list = append(list, '\n')
		}
	}
	for _, anchor := range r.earlier {
		if anchor.signed != nil && !seen[anchor.Deployment+"/"+archive.LogPath(anchor.Log)] {
			list = append(append(list, anchor.signed...), '\n')
		}
	}
	return list
}

// WriteJSON writes the result as one object.
func (r *Result) WriteJSON(w io.Writer) error {
	full := *r
	full.Findings, full.Checked, full.Notes = orEmpty(r.Findings), orEmpty(r.Checked), orEmpty(r.Notes)
	full.Volumes, full.Logs, full.Proven = orEmpty(r.Volumes), orEmpty(r.Logs), orEmpty(r.Proven)
	data, err := json.Marshal(struct {
		Version int  `json:"version"`
		Intact  bool `json:"intact"`
		*Result
	}{jsonVersion, r.Intact(), &full})
	if err != nil {
		return err
	}
	_, err = w.Write(append(proof.TerminalSafe(data), '\n'))
	return err
}

func orEmpty[T any](list []T) []T { return append([]T{}, list...) }

// WriteText writes the result for people. Its last line is the verdict.
func (r *Result) WriteText(w io.Writer) error {
	out := bufio.NewWriter(w)
	list := func(label string, lines []string, more int) {
		shown := min(len(lines), maxTextLines)
		for _, line := range lines[:shown] {
			fmt.Fprintln(out, label, escape.Terminal(line))
		}
		if more += len(lines) - shown; more > 0 {
			fmt.Fprintln(out, label, "and", more, "more")
		}
	}
	for i := range r.Proven {
		r.Proven[i].write(out)
	}
	list("checked:", r.Checked, 0)
	list("note:", r.Notes, 0)
	var findings []string
	for _, finding := range r.Findings {
		findings = append(findings, finding.String())
	}
	list("FAILED:", findings, r.MoreFindings)
	var unsigned uint64
	for i := range r.Logs {
		unsigned += r.Logs[i].Unsigned
	}
	switch {
	case !r.Intact():
		fmt.Fprintln(out, "NOT INTACT:", count(len(r.Findings)+r.MoreFindings, "finding"))
	case r.KeyChecked && unsigned > 0:
		fmt.Fprintf(out, "intact: %s, but no signature vouches for the last %d yet\n", count(r.Records, "record"), unsigned)
	case r.KeyChecked:
		fmt.Fprintln(out, "intact:", count(r.Records, "record"))
	default:
		fmt.Fprintln(out, "intact as far as can be seen without a key:", count(r.Records, "record"))
	}
	return out.Flush()
}

func count[N int | int64 | uint64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// idRange words the ids of r.
func idRange(r events.Range) string {
	if r.First == r.Last {
		return fmt.Sprintf("record %d", r.First)
	}
	return fmt.Sprintf("records %d to %d", r.First, r.Last)
}

// between returns the ids from first up to end.
func between(first, end uint64) events.RangeSet {
	if end <= first {
		return nil
	}
	return events.RangeSet{{First: first, Last: end - 1}}
}

func sortFindings(findings []Finding) {
	slices.SortStableFunc(findings, func(a, b Finding) int {
		return cmp.Or(cmp.Compare(a.Host, b.Host), cmp.Compare(a.LogID, b.LogID), cmp.Compare(a.Record, b.Record))
	})
}

// ProvenEvent is an event whose proof holds.
type ProvenEvent struct {
	Deployment string        `json:"deployment"`
	Host       string        `json:"host"`
	LogID      uint64        `json:"log_id"`
	Seq        uint64        `json:"seq"`
	ID         uint64        `json:"id"`
	Time       time.Time     `json:"time"`
	Actor      string        `json:"actor"`
	Action     string        `json:"action"`
	Target     string        `json:"target"`
	Outcome    string        `json:"outcome"`
	Fields     []ProvenField `json:"fields"`
	// Size is the log's at the checkpoint.
	Size uint64 `json:"checkpoint_size"`

	hash codec.Hash
}

// ProvenField is a field of a proven event.
type ProvenField struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

func (e *ProvenEvent) write(w io.Writer) {
	fmt.Fprintln(w, escape.Terminal(fmt.Sprintf("event: log %v, seq %d, record %d of %d, hash %v",
		events.Log{Host: e.Host, ID: e.LogID}, e.Seq, e.ID, e.Size, e.hash)))
	fmt.Fprintln(w, escape.Terminal(fmt.Sprintf("  %s actor=%q action=%q target=%q outcome=%s",
		e.Time.Format(time.RFC3339Nano), e.Actor, e.Action, e.Target, e.Outcome)))
	for _, field := range e.Fields {
		fmt.Fprintln(w, escape.Terminal("    "+field.Name+"="+field.Value))
	}
}

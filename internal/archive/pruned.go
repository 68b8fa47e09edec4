package archive

import (
	"fmt"
	"strings"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/pkg/events"
)

const (
	prunedTitle = "auditline pruned v1"
	// The largest head, and a million segments.
	maxPruned = 64 << 20
)

// Pruned states that a log's records before Head were removed on purpose.
type Pruned struct {
	Deployment string
	Log        events.Log
	// Time is when, and Before the date that every removed record was older than.
	Time, Before time.Time
	Head         chain.Head
	// Checkpoint is the signed checkpoint at Head.
	Checkpoint []byte
	// Segments has the ids of each removed segment.
	Segments []events.Range
}

// Text returns the statement to sign.
func (p *Pruned) Text() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%s\nlog %s\ntime %s\nbefore %s\nsize %d\nhead %s\ncheckpoint %s\n", prunedTitle,
		checkpoint.Origin(p.Deployment, p.Log), p.Time.UTC().Format(time.RFC3339Nano), p.Before.UTC().Format(time.RFC3339Nano),
		p.Head.Next, b64(p.Head.Append(nil)), b64(p.Checkpoint))
	for _, ids := range p.Segments {
		fmt.Fprintf(&text, "segment %d %d\n", ids.First, ids.Last)
	}
	return text.String()
}

// Path returns where the statement lies in a log's folder.
func (p *Pruned) Path(dir string) string { return SegmentAt(dir, p.Head.Next).Base + PrunedSuffix }

// Write stores the signed statement in a log's folder, durably.
func (p *Pruned) Write(dir string, signer *checkpoint.Signer) error {
	signed, err := signer.Sign(p.Text())
	if err != nil {
		return err
	}
	return replaceFile(p.Path(dir), signed)
}

// ReadPruned returns a statement as stored and parsed. It checks no signature.
func ReadPruned(path string) ([]byte, Pruned, error) {
	signed, err := readSmall(path, maxPruned)
	if err != nil {
		return nil, Pruned{}, err
	}
	pruned, err := parsePruned(path, signed)
	return signed, pruned, err
}

func parsePruned(path string, signed []byte) (Pruned, error) {
	text := checkpoint.Text(signed)
	if err := checkTitle(path, text, prunedTitle); err != nil {
		return Pruned{}, err
	}
	var p Pruned
	for line := range strings.Lines(text) {
		switch w := (words{strings.TrimSuffix(line, "\n")}); w.next() {
		case "log":
			p.Deployment, p.Log, _ = checkpoint.ParseOrigin(w.next())
		case "time":
			p.Time = w.time()
		case "before":
			p.Before = w.time()
		case "head":
			p.Head, _ = chain.ParseHead(w.bytes())
		case "checkpoint":
			p.Checkpoint = w.bytes()
		case "segment":
			p.Segments = append(p.Segments, events.Range{First: w.number(), Last: w.number()})
		}
	}
	if p.Log.Validate() != nil || p.Head.Next == 0 {
		return Pruned{}, &Damage{Path: path, Problem: "malformed log or head"}
	}
	return p, checkSameText(path, text, p.Text())
}

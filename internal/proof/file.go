// Package proof makes and checks files that prove single events to someone who
// has only the public key.
package proof

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	merkle "github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

const (
	formatName = "auditline proof"
	// Format is a file's first value.
	Format = formatName + " v1"
	// MaxSize bounds a file. It holds two of the largest events, or 20,000 usual ones.
	MaxSize = 64 << 20
	// maxValues bounds the objects and list elements in a file, which take more memory than text.
	maxValues = 1 << 20
)

// ErrMalformed means that a proof file cannot be read as one.
var ErrMalformed = errors.New("malformed proof file")

// File proves events of one or more logs.
type File struct {
	Format string `json:"format"`
	Logs   []Log  `json:"logs"`
}

// Log holds the events that one checkpoint covers.
type Log struct {
	// Checkpoint is the signed note.
	Checkpoint string  `json:"checkpoint"`
	Events     []Event `json:"events"`
}

// Event is an event with the way from it to a checkpoint's root.
type Event struct {
	Record Record `json:"record"`
	// Body is the event's canonical encoding.
	Body []byte `json:"body"`
	// Inclusion is the RFC 6962 audit path.
	Inclusion []Hash `json:"inclusion"`
}

// Record is an AUDTRAIL record.
type Record struct {
	ID uint64 `json:"id"`
	// Timestamp is text because JSON numbers lose nanoseconds.
	Timestamp uint64 `json:"timestamp,string"`
	Actor     string `json:"actor"`
	Action    string `json:"action"`
	Target    string `json:"target"`
	Outcome   string `json:"outcome"`
	PrevHash  Hash   `json:"prev_hash"`
	Hash      Hash   `json:"hash"`
}

// Hash is written in hex.
type Hash codec.Hash

// MarshalText writes the hash.
func (h Hash) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h[:]), nil }

// UnmarshalText reads a hash.
func (h *Hash) UnmarshalText(text []byte) error {
	if len(text) != 2*len(h) {
		return fmt.Errorf("a hash has %d digits, want %d", len(text), 2*len(h))
	}
	_, err := hex.Decode(h[:], text)
	return err
}

func recordOf(record *chain.Record, event *events.Event) Record {
	trail := record.Trail(event, nil)
	return Record{
		ID: trail.ID, Timestamp: trail.Timestamp, Actor: trail.Actor, Action: trail.Action, Target: trail.Target,
		Outcome: trail.Outcome.String(), PrevHash: Hash(trail.PrevHash), Hash: Hash(trail.Hash),
	}
}

// Check recomputes the record from the body, and the checkpoint's root from the
// record. The caller checks the checkpoint's signature.
func (e *Event) Check(signed []byte) (events.Event, checkpoint.Checkpoint, error) {
	var event events.Event
	state, err := checkpoint.Parse(signed)
	if err != nil {
		return event, state, err
	}
	body := string(e.Body)
	if n, err := event.Decode(body); err != nil || n != len(body) {
		return event, state, errors.Join(errors.New("the body is not one event"), err)
	}
	if event.Log() != state.Log {
		return event, state, fmt.Errorf("the event is of log %v, and the checkpoint of another", event.Log())
	}
	claimed := chain.Record{ID: e.Record.ID, Timestamp: e.Record.Timestamp, PrevHash: codec.Hash(e.Record.PrevHash)}
	link := claimed.Before()
	record := link.Add(&event, body)
	if recordOf(&record, &event) != e.Record {
		return event, state, errors.New("the event or its record was changed: they do not match")
	}
	path := make([][]byte, len(e.Inclusion))
	for i := range path {
		path[i] = e.Inclusion[i][:]
	}
	leaf := rfc6962.DefaultHasher.HashLeaf(record.Hash[:])
	if merkle.VerifyInclusion(rfc6962.DefaultHasher, record.ID, state.Size, leaf, path, state.Root[:]) != nil {
		return event, state, errors.New("the inclusion proof does not lead from the record to the checkpoint's root")
	}
	return event, state, nil
}

// Sniff reports whether text starts like a proof file.
func Sniff(start []byte) bool {
	return bytes.HasPrefix(bytes.TrimSpace(start), []byte("{")) &&
		(bytes.Contains(start, []byte(`"`+formatName)) || bytes.Contains(start, []byte(`"inclusion"`)))
}

// Read parses a file. It checks no proof.
func Read(r io.Reader) (*File, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxSize+1))
	if err != nil {
		return nil, err
	}
	if len(data) > MaxSize || bytes.Count(data, []byte(",")) > maxValues {
		return nil, fmt.Errorf("the proof file is over the limit of %d bytes or %d values", MaxSize, maxValues)
	}
	var file File
	err = json.Unmarshal(data, &file)
	if version, ours := strings.CutPrefix(file.Format, formatName+" "); ours && file.Format != Format {
		return nil, fmt.Errorf("proof format %.20q is not known to this release; upgrade auditline", version)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if file.Format != Format || len(file.Logs) == 0 {
		return nil, fmt.Errorf("%w: it names no format, or holds no event", ErrMalformed)
	}
	for _, log := range file.Logs {
		if len(log.Events) == 0 {
			return nil, fmt.Errorf("%w: a checkpoint has no event", ErrMalformed)
		}
	}
	// Go's decoder skips unknown names, ignores case and takes the last of two, so
	// a person or another program could be shown text that was never checked.
	if again, err := json.Marshal(file); err != nil || !sameNames(data, again) {
		return nil, fmt.Errorf("%w: it has unknown, repeated or missing names", ErrMalformed)
	}
	return &file, nil
}

// sameNames reports whether two JSON texts hold the same strings equally often, in any order.
func sameNames(a, b []byte) bool {
	balance := map[string]int{}
	for weight, data := range map[int][]byte{1: a, -1: b} {
		decoder := json.NewDecoder(bytes.NewReader(data))
		for token, err := decoder.Token(); err == nil; token, err = decoder.Token() {
			if text, isText := token.(string); isText {
				if balance[text] += weight; balance[text] == 0 {
					delete(balance, text)
				}
			}
		}
	}
	return len(balance) == 0
}

// Marshal returns the file's text, which is safe to show on a terminal.
func (f *File) Marshal() ([]byte, error) {
	data, err := json.MarshalIndent(f, "", "  ")
	if err != nil {
		return nil, err
	}
	data = append(TerminalSafe(data), '\n')
	if len(data) > MaxSize || bytes.Count(data, []byte(",")) > maxValues {
		return nil, fmt.Errorf("the proof would be over the limit of %d bytes or %d values: pick fewer events", MaxSize, maxValues)
	}
	return data, nil
}

// TerminalSafe escapes in JSON what encoding/json leaves as it is: C1 controls and direction overrides.
func TerminalSafe(data []byte) []byte {
	safe := make([]byte, 0, len(data))
	for _, c := range string(data) {
		if c >= ' ' && escape.Unsafe(c) {
			safe = fmt.Appendf(safe, `\u%04x`, c)
		} else {
			safe = utf8.AppendRune(safe, c)
		}
	}
	return safe
}

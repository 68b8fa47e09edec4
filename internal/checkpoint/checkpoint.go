package checkpoint

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"

	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// MaxSize bounds a checkpoint with its signatures, of which a note has at most 100.
	MaxSize = 64 << 10

	originPrefix = "auditline"
)

// ErrUntrusted means that none of the given keys signed a statement.
var ErrUntrusted = errors.New("not signed by a trusted key")

// Checkpoint says that a log's first Size records have the RFC 6962 root Root.
type Checkpoint struct {
	Deployment string
	Log        events.Log
	Size       uint64
	Root       codec.Hash
}

// Quote writes any text as one word without slashes or plus signs.
func Quote(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

// Unquote undoes Quote.
func Unquote(word string) (string, error) { return url.PathUnescape(word) }

// Origin returns a checkpoint's first line: auditline/<deployment>/<host>/<log id>.
func Origin(deployment string, log events.Log) string {
	return originPrefix + "/" + Quote(deployment) + "/" + Quote(log.Host) + "/" + strconv.FormatUint(log.ID, 10)
}

// ParseOrigin undoes Origin.
func ParseOrigin(origin string) (deployment string, log events.Log, err error) {
	if parts := strings.Split(origin, "/"); len(parts) == 4 {
		// A part that does not parse cannot give the same origin again.
		deployment, _ = Unquote(parts[1])
		log.Host, _ = Unquote(parts[2])
		log.ID, _ = strconv.ParseUint(parts[3], 10, 64)
	}
	if log.Validate() != nil || Origin(deployment, log) != origin {
		return "", events.Log{}, fmt.Errorf("origin %.80q is not auditline/DEPLOYMENT/HOST/LOG", origin)
	}
	return deployment, log, nil
}

// Text returns the three lines that are signed.
func (c Checkpoint) Text() string {
	return fmt.Sprintf("%s\n%d\n%s\n", Origin(c.Deployment, c.Log), c.Size, base64.StdEncoding.EncodeToString(c.Root[:]))
}

// Sign returns text, which ends in a newline and has no blank line, as a note.
func (s *Signer) Sign(text string) ([]byte, error) {
	if s == nil {
		return []byte(text), nil
	}
	return note.Sign(&note.Note{Text: text}, s.signer)
}

// Text returns a note's text without checking who signed it.
func Text(signed []byte) string {
	if end := bytes.Index(signed, []byte("\n\n")); end >= 0 {
		signed = signed[:end+1]
	}
	return string(signed)
}

// IsSigned reports whether anything follows a note's text.
func IsSigned(signed []byte) bool { return bytes.Contains(signed, []byte("\n\n")) }

// Check returns nil if one of the keys signed the note, and else an error that wraps ErrUntrusted.
func (k Keys) Check(signed []byte) error {
	if !IsSigned(signed) {
		return fmt.Errorf("%w: it has no signature", ErrUntrusted)
	}
	opened, err := note.Open(signed, k)
	var unknown *note.UnverifiedNoteError
	if errors.As(err, &unknown) && len(unknown.Note.UnverifiedSigs) > 0 {
		other := unknown.Note.UnverifiedSigs[0]
		return fmt.Errorf("%w: it names the key %.80q with id %08x", ErrUntrusted, other.Name, other.Hash)
	} else if err != nil {
		return fmt.Errorf("%w: %w", ErrUntrusted, err)
	}
	// Base64 has spare bits, in which a changed byte would otherwise pass.
	_, err = base64.StdEncoding.Strict().DecodeString(opened.Sigs[0].Base64)
	if err != nil || opened.Text != Text(signed) {
		return fmt.Errorf("%w: malformed note", ErrUntrusted)
	}
	return nil
}

// Parse reads a checkpoint without checking who signed it.
func Parse(signed []byte) (Checkpoint, error) {
	if len(signed) > MaxSize {
		return Checkpoint{}, fmt.Errorf("checkpoint of %d bytes is over the limit of %d", len(signed), MaxSize)
	}
	malformed := errors.New("malformed checkpoint: want an origin, a size and a root hash, one to a line")
	text := Text(signed)
	lines := strings.Split(text, "\n")
	if len(lines) != 4 {
		return Checkpoint{}, malformed
	}
	var c Checkpoint
	var err error
	if c.Deployment, c.Log, err = ParseOrigin(lines[0]); err != nil {
		return Checkpoint{}, fmt.Errorf("malformed checkpoint: %w", err)
	}
	// A part that does not parse cannot give the same text again.
	c.Size, _ = strconv.ParseUint(lines[1], 10, 63)
	root, _ := base64.StdEncoding.DecodeString(lines[2])
	copy(c.Root[:], root)
	if c.Text() != text || c.Size > events.MaxSeq {
		return Checkpoint{}, malformed
	}
	return c, nil
}

// Open reads a checkpoint that one of the keys signed.
func (k Keys) Open(signed []byte) (Checkpoint, error) {
	c, err := Parse(signed)
	if err != nil {
		return Checkpoint{}, err
	}
	if err := k.Check(signed); err != nil {
		return Checkpoint{}, err
	}
	return c, nil
}

// Split separates notes that follow each other in one file. Blank lines between them are skipped.
func Split(list []byte) [][]byte {
	var notes [][]byte
	var current []byte
	ended, signed := false, false
	// An editor may have changed the line ends, or saved the dash in a Windows code page.
	for line := range bytes.Lines([]byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(list)))) {
		if line = bytes.TrimSpace(line); bytes.HasPrefix(line, []byte("\x97 ")) {
			line = append([]byte("—"), line[1:]...)
		}
		signature := bytes.HasPrefix(line, []byte("— "))
		switch {
		case len(line) == 0:
			ended = current != nil
			continue
		case signature && !signed:
			current, signed = append(current, '\n'), true
		case !signature && (signed || ended):
			notes, current, ended, signed = append(notes, current), nil, false, false
		}
		current = append(append(current, line...), '\n')
	}
	if current != nil {
		notes = append(notes, current)
	}
	return notes
}

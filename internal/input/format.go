// Package input finds out what files hold, and reads entries of every format that auditline knows.
package input

import (
	"bytes"
	"errors"
	"regexp"

	"github.com/auditline/auditline/internal/textin"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/flowrecord"
	"github.com/auditline/auditline/pkg/journal"
)

// Format is a kind of input.
type Format uint8

// The formats.
const (
	Empty Format = iota
	JournalFile
	JournalExport
	JournalJSON
	FezJSON
	RecordStream
	AuditTrail
)

// ErrUnknownFormat is wrapped by the error for a file that is none of the formats.
var ErrUnknownFormat = errors.New("not a format that auditline reads")

var magics = map[Format]string{JournalFile: journal.Magic, RecordStream: flowrecord.Header, AuditTrail: codec.Magic}

// detect waits for no more input than it needs, and leaves stream ready for the format's reader.
func detect(stream *textin.Stream) (Format, error) {
	start, err := stream.Peek(len(flowrecord.Header))
	for format, magic := range magics {
		// A file that is cut within its magic is its reader's to report.
		if n := min(len(start), len(magic)); n >= 4 && string(start[:n]) == magic[:n] {
			return format, nil
		}
	}
	if err != nil && !atEnd(err) {
		return Empty, err
	}
	stream.DecodeText()
	for want := 1; ; want = len(start) + 1 {
		_, err = stream.Peek(want)
		start, _ = stream.Peek(stream.Buffered())
		if format := detectText(start); format != Empty {
			return format, nil
		}
		switch {
		case atEnd(err) && len(bytes.TrimSpace(start)) == 0:
			return Empty, nil
		case atEnd(err) || len(start) == textin.BufferSize:
			return Empty, unknownFormat(start)
		case err != nil:
			return Empty, err
		}
	}
}

var (
	fezKey     = regexp.MustCompile(`"(target_host|timestamp_unix_ms)"\s*:`)
	journalKey = regexp.MustCompile(`"(_[A-Z_]+|MESSAGE|PRIORITY|SYSLOG_IDENTIFIER)"\s*:`)
	exportLine = regexp.MustCompile(`^(__CURSOR|__REALTIME_TIMESTAMP)=`)
	fieldLine  = regexp.MustCompile(`^([A-Z_][A-Z0-9_]*=|$)`)
)

// detectText lets the first telling line decide, so a bad first line does not hide the rest.
func detectText(start []byte) Format {
	if isBundle(start) {
		return Empty
	}
	inObject, onlyFields := false, true
	for line := range bytes.Lines(start) {
		line = bytes.TrimPrefix(bytes.Trim(line, " \t\r\n\x1e"), []byte("data: "))
		isObject := bytes.HasPrefix(line, []byte("{"))
		switch {
		case exportLine.Match(line), onlyFields && bytes.HasPrefix(line, []byte("MESSAGE=")):
			return JournalExport
		case string(line) == "[", bytes.HasPrefix(line, []byte(eventStart)) && bytes.Contains(line, []byte(`,"fields":{`)):
			return Empty
		case isObject && fezKey.Match(line):
			return FezJSON
		case (isObject || inObject) && journalKey.Match(line):
			return JournalJSON
		}
		inObject, onlyFields = inObject || string(line) == "{", onlyFields && fieldLine.Match(line)
	}
	return Empty
}

// eventStart is how `cat --format events` begins a line, whose fields would pass for an entry's.
const eventStart = `{"time":"`

type formatError struct{ hint string }

func (e formatError) Error() string { return ErrUnknownFormat.Error() + ": " + e.hint }
func (e formatError) Unwrap() error { return ErrUnknownFormat }

func isBundle(start []byte) bool {
	const tarMagicOffset = 257
	tar := bytes.HasPrefix(start[min(len(start), tarMagicOffset):], []byte("ustar")) && start[tarMagicOffset-1] == 0
	return tar || bytes.HasPrefix(start, []byte("PK\x03\x04"))
}

func unknownFormat(start []byte) error {
	switch text := bytes.TrimSpace(start); {
	case isBundle(start):
		return formatError{"it is a zip or tar file; unpack it and give the folder"}
	case bytes.HasPrefix(text, []byte("[")) && bytes.Contains(text, []byte("{")), fezKey.Match(text):
		return formatError{"JSON must be one object a line; rewrite it with `jq -c .`, or an array with `jq -c '.[]'`"}
	}
	return formatError{"give journal files, journalctl's export or JSON output, fez JSON lines, RECORDSTREAM or AUDTRAIL"}
}

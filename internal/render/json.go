package render

import (
	"encoding/hex"
	"fmt"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

// AppendJSON appends e as one JSON object and a newline. The record may be nil.
// As in journalctl's output, a value that is not UTF-8 is an array of bytes, and
// a repeated field an array of its values.
func AppendJSON(dst []byte, e *events.Event, record *chain.Record) []byte {
	dst = time.Unix(0, e.Time).UTC().AppendFormat(append(dst, `{"time":"`...), time.RFC3339Nano)
	dst = appendValue(append(dst, `","host":`...), e.Host)
	if e.LogID != 0 {
		dst = strconv.AppendUint(append(dst, `,"log_id":`...), e.LogID, 10)
		dst = strconv.AppendUint(append(dst, `,"seq":`...), e.Seq, 10)
	}
	dst = strconv.AppendInt(append(dst, `,"type":`...), int64(e.Type), 10)
	dst = appendValue(append(dst, `,"actor":`...), e.Actor)
	dst = appendValue(append(dst, `,"action":`...), e.Action)
	dst = appendValue(append(dst, `,"target":`...), e.Target)
	dst = appendValue(append(dst, `,"outcome":`...), e.Outcome.String())
	if record != nil {
		dst = strconv.AppendUint(append(dst, `,"id":`...), record.ID, 10)
		dst = strconv.AppendUint(append(dst, `,"timestamp":`...), record.Timestamp, 10)
		dst = appendHash(append(dst, `,"hash":`...), &record.Hash)
		dst = appendHash(append(dst, `,"prev_hash":`...), &record.PrevHash)
		if record.Digest != (codec.Hash{}) {
			dst = appendHash(append(dst, `,"digest":`...), &record.Digest)
		}
	}
	return append(appendFields(append(dst, `,"fields":{`...), e.Fields), "}}\n"...)
}

func appendHash(dst []byte, hash *codec.Hash) []byte {
	return append(hex.AppendEncode(append(dst, '"'), hash[:]), '"')
}

func appendFields(dst []byte, fields []events.Field) []byte {
	for i, f := range fields {
		follows := i > 0 && fields[i-1].Name == f.Name
		leads := i+1 < len(fields) && fields[i+1].Name == f.Name
		if i > 0 {
			dst = append(dst, ',')
		}
		if !follows {
			if !utf8.ValidString(f.Name) {
				f.Name = escape.Terminal(f.Name) // A key cannot be an array.
			}
			if dst = append(appendValue(dst, f.Name), ':'); leads {
				dst = append(dst, '[')
			}
		}
		if dst = appendValue(dst, f.Value); follows && !leads {
			dst = append(dst, ']')
		}
	}
	return dst
}

func appendValue(dst []byte, text string) []byte {
	start := len(dst)
	dst = append(dst, '"')
	for rest := text; ; {
		n := 0
		for n < len(rest) && rest[n]-' ' < 0x7f-' ' && rest[n] != '"' && rest[n] != '\\' {
			n++
		}
		if dst, rest = append(dst, rest[:n]...), rest[n:]; rest == "" {
			return append(dst, '"')
		}
		r, size := utf8.DecodeRuneInString(rest)
		switch {
		case r == utf8.RuneError && size == 1:
			return appendBytes(dst[:start], text)
		case r == '"' || r == '\\':
			dst = append(dst, '\\', byte(r))
		case r == '\n':
			dst = append(dst, `\n`...)
		default:
			dst = appendRune(dst, r)
		}
		rest = rest[size:]
	}
}

func appendRune(dst []byte, r rune) []byte {
	if escape.Unsafe(r) {
		return fmt.Appendf(dst, `\u%04x`, r)
	}
	return utf8.AppendRune(dst, r)
}

func appendBytes(dst []byte, text string) []byte {
	separator := byte('[')
	for i := range len(text) {
		dst, separator = strconv.AppendUint(append(dst, separator), uint64(text[i]), 10), ','
	}
	return append(dst, ']')
}

// EscapeJSON rewrites the JSON line in dst[start:] to mean the same with no direction
// overrides in it, which journalctl's form leaves raw.
func EscapeJSON(dst []byte, start int) []byte {
	text := string(dst[start:])
	dst = dst[:start]
	for _, r := range text {
		if r == '\n' {
			dst = append(dst, '\n')
		} else {
			dst = appendRune(dst, r)
		}
	}
	return dst
}

package logsync

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/auditline/auditline/pkg/events"
)

// ErrBadLine is wrapped by every error about one line. The lines after it can still be read.
var ErrBadLine = errors.New("bad line")

// null stands for an empty value too, because ACE skips empty tokens.
const null = "$e"

func badLine(reason error) error { return fmt.Errorf("%w: %w", ErrBadLine, reason) }

func appendValue(dst []byte, text string) []byte {
	if text == "" {
		return append(dst, null...)
	}
	return appendEscaped(dst, text, true)
}

// appendKey leaves "$" alone, since ACE never unescapes a key.
func appendKey(dst []byte, key string) []byte {
	if key == "" {
		return append(dst, null...)
	}
	return appendEscaped(dst, key, false)
}

var escapes = [256]byte{'$': '$', ',': 'k', '\n': 'n', '\r': 'r'}

func appendEscaped(dst []byte, text string, dollars bool) []byte {
	start := 0
	for i := range len(text) {
		if letter := escapes[text[i]]; letter != 0 && (dollars || letter != '$') {
			dst = append(append(dst, text[start:i]...), '$', letter)
			start = i + 1
		}
	}
	return append(dst, text[start:]...)
}

func parseValue(token string) (string, error) {
	if token == null {
		return "", nil
	}
	if !strings.Contains(token, "$") {
		return token, nil
	}
	var text strings.Builder
	text.Grow(len(token))
	for {
		plain, rest, escaped := strings.Cut(token, "$")
		text.WriteString(plain)
		if !escaped {
			return text.String(), nil
		}
		i := -1
		if rest != "" {
			i = strings.IndexByte("$knr", rest[0])
		}
		// ACE reads "a$eb" as null. That would drop text unseen, so it is refused here.
		if i < 0 {
			return "", fmt.Errorf(`unknown escape %q: write a dollar sign as "$$"`, "$"+rest[:min(1, len(rest))])
		}
		text.WriteByte("$,\n\r"[i])
		token = rest[1:]
	}
}

func parseNumber(name, token string, lowest, highest uint64) (uint64, error) {
	n, err := strconv.ParseUint(token, 10, 64)
	if err != nil || n < lowest || n > highest {
		return 0, fmt.Errorf("%s is %.40q, want a number from %d to %d", name, token, lowest, highest)
	}
	return n, nil
}

// appendLog appends "tid,logid,".
func appendLog(dst []byte, log events.Log) []byte {
	dst = append(appendValue(dst, log.Host), ',')
	return append(strconv.AppendUint(dst, log.ID, 10), ',')
}

func parseLog(tid, logid string) (events.Log, error) {
	host, err := parseValue(tid)
	if err != nil {
		return events.Log{}, fmt.Errorf("tid: %w", err)
	}
	if host == "" || len(host) > events.MaxHostSize {
		return events.Log{}, fmt.Errorf("tid has %d bytes, want 1 to %d", len(host), events.MaxHostSize)
	}
	id, err := parseNumber("logid", logid, 1, events.MaxLogID)
	return events.Log{Host: host, ID: id}, err
}

// Package render writes events for people and for programs. No control byte of
// an event reaches the output raw.
package render

import (
	"strconv"
	"strings"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/pkg/events"
)

const textTime = "2006-01-02T15:04:05.000000Z"

// AppendText appends one line about e, whose record may be nil:
//
//	TIME HOST [id=N] ACTOR ACTION TARGET OUTCOME [uid=N] [exe=PATH] [| MESSAGE]
//
// The kernel's uid and exe stand before the message, which the sender chose.
func AppendText(dst []byte, e *events.Event, record *chain.Record) []byte {
	dst = time.Unix(0, e.Time).UTC().AppendFormat(dst, textTime)
	dst = appendWord(append(dst, ' '), e.Host)
	if record != nil {
		dst = strconv.AppendUint(append(dst, " id="...), record.ID, 10)
	}
	for _, word := range [...]string{e.Actor, e.Action, e.Target, e.Outcome.String()} {
		dst = appendWord(append(dst, ' '), word)
	}
	if uid, ok := e.Get("_UID"); ok {
		dst = appendWord(append(dst, " uid="...), uid)
	}
	if exe, ok := e.Get("_EXE"); ok {
		dst = appendWord(append(dst, " exe="...), exe)
	}
	if message := e.Value("MESSAGE"); message != "" {
		dst = append(append(dst, " | "...), escape.Terminal(message)...)
	}
	return append(dst, '\n')
}

// appendWord quotes text unless it is plainly one word, so that no value can pass for its neighbour.
func appendWord(dst []byte, text string) []byte {
	if text == "" {
		return append(dst, '-')
	}
	special := func(r rune) bool {
		return r <= ' ' || r == '"' || r == '|' || r >= 0x7f && (r == 0xfffd || !strconv.IsPrint(r))
	}
	if text == "-" || strings.HasPrefix(text, "id=") || strings.ContainsFunc(text, special) {
		return strconv.AppendQuote(dst, text)
	}
	return append(dst, text...)
}

// Package fez writes and reads the audit records of fez, a host-management tool.
//
// A change is logged twice: an attempt before it, then ok or error, with one
// correlation id. A record is either a journal entry or a JSON line, and means
// the same in both. Use Context.Audit to audit a program's own changes.
package fez

import (
	"time"

	"github.com/auditline/auditline/pkg/events"
)

// The journal fields of a record.
const (
	FieldActor         = "FEZ_ACTOR"
	FieldTargetHost    = "FEZ_TARGET_HOST"
	FieldOperation     = "FEZ_OPERATION"
	FieldUnit          = "FEZ_UNIT"
	FieldResult        = "FEZ_RESULT"
	FieldError         = "FEZ_ERROR"
	FieldCorrelationID = "FEZ_CORRELATION_ID"

	fieldPrefix = "FEZ_"
)

// MessageID is every record's MESSAGE_ID. It is not valid hex, so it stays text.
const MessageID = "fe2c0ffee0000400a8b1mutati0naud1"

// Result says which step of a change a record reports.
type Result string

// The results.
const (
	Attempt Result = "attempt"
	OK      Result = "ok"
	Error   Result = "error"
)

func (r Result) valid() bool { return r == Attempt || r == OK || r == Error }

func (r Result) priority() string {
	switch r {
	case Attempt:
		return "5"
	case Error:
		return "3"
	default:
		return "6"
	}
}

// Record is one step of a change.
type Record struct {
	Context
	Result Result
	// Error says why the change failed, and may span lines.
	Error string
	// Time is zero when it is not known. Journal fields do not hold it.
	Time time.Time
	// Extra holds a JSON line's unknown keys as journal fields: "ticket" as FEZ_TICKET.
	Extra []events.Field
}

// hasError reports whether the error text is written, as it is even when empty.
func (r *Record) hasError() bool { return r.Result == Error || r.Error != "" }

// AppendFields appends the fields of the record's journal entry to dst.
func (r *Record) AppendFields(dst []events.Field) []events.Field {
	dst = append(dst,
		events.Field{Name: "MESSAGE", Value: "fez " + r.Operation + " " + r.Unit + " on " + r.TargetHost + ": " + string(r.Result)},
		events.Field{Name: "MESSAGE_ID", Value: MessageID},
		events.Field{Name: "SYSLOG_IDENTIFIER", Value: "fez"},
		events.Field{Name: "PRIORITY", Value: r.Result.priority()},
		events.Field{Name: FieldActor, Value: r.Actor},
		events.Field{Name: FieldTargetHost, Value: r.TargetHost},
		events.Field{Name: FieldOperation, Value: r.Operation},
		events.Field{Name: FieldUnit, Value: r.Unit},
		events.Field{Name: FieldResult, Value: string(r.Result)},
		events.Field{Name: FieldCorrelationID, Value: r.CorrelationID},
	)
	if r.hasError() {
		dst = append(dst, events.Field{Name: FieldError, Value: r.Error})
	}
	return append(dst, r.Extra...)
}

// FromFields reads a record from a journal entry's fields, in any order, without
// allocating. It reports false unless they hold an operation and a known result.
// Of repeated fields the first counts. Time and Extra are left empty.
func FromFields(fields []events.Field) (Record, bool) {
	var r Record
	for i := len(fields) - 1; i >= 0; i-- {
		switch value := fields[i].Value; fields[i].Name {
		case FieldActor:
			r.Actor = value
		case FieldTargetHost:
			r.TargetHost = value
		case FieldOperation:
			r.Operation = value
		case FieldUnit:
			r.Unit = value
		case FieldResult:
			r.Result = Result(value)
		case FieldError:
			r.Error = value
		case FieldCorrelationID:
			r.CorrelationID = value
		}
	}
	return r, r.Operation != "" && r.Result.valid()
}

// Summary is what a record means as an audit event.
type Summary struct {
	Actor, Action, Target string
	Outcome               events.Outcome
}

// Summary returns the record's meaning. AppendAction, AppendTarget and Outcome
// give the same without allocating.
func (r *Record) Summary() Summary {
	var room [128]byte
	action := r.AppendAction(room[:0])
	text := string(r.AppendTarget(action))
	return Summary{Actor: r.Actor, Action: text[:len(action)], Target: text[len(action):], Outcome: r.Outcome()}
}

// AppendAction appends the operation, with ".attempt" for an attempt, so that an
// attempt never counts as the change itself.
func (r *Record) AppendAction(dst []byte) []byte {
	dst = append(dst, r.Operation...)
	if r.Result == Attempt {
		dst = append(dst, ".attempt"...)
	}
	return dst
}

// AppendTarget appends "<target host>/<unit>".
func (r *Record) AppendTarget(dst []byte) []byte {
	return append(append(append(dst, r.TargetHost...), '/'), r.Unit...)
}

// Outcome is an error for a failed change, and otherwise success.
func (r *Record) Outcome() events.Outcome {
	if r.Result == Error {
		return events.Error
	}
	return events.Success
}

package collector

import (
	"strconv"
	"time"

	"github.com/auditline/auditline/internal/rules"
	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/spool"
	"github.com/auditline/auditline/pkg/events"
)

// Why a log was started. These become the notice's target, so they never change.
const (
	reasonRenamed   = "host-renamed"
	reasonDiverged  = "log-reused"
	reasonAbandoned = "log-abandoned"
)

// ownEvent is an event in which the collector reports on itself. Rules never
// give these types, so no sender can forge one.
func ownEvent(eventType int32, action, target string, outcome events.Outcome, message string, fields ...events.Field) events.Event {
	fields = append(fields, events.Field{Name: "MESSAGE", Value: rules.Clip(message)})
	events.SortFields(fields)
	return events.Event{
		Time: time.Now().UnixNano(), Type: eventType,
		Actor: "auditline", Action: action, Target: target, Outcome: outcome, Fields: fields,
	}
}

func number(name string, n uint64) events.Field {
	return events.Field{Name: name, Value: strconv.FormatUint(n, 10)}
}

func newLogNotice(previous events.Log, kept uint64, reason, detail string) events.Event {
	fields := []events.Field{{Name: "PREVIOUS_HOST", Value: previous.Host}, number("PREVIOUS_LOG_ID", previous.ID)}
	if reason != reasonRenamed {
		fields = append(fields, number("PREVIOUS_SEQ", kept))
	}
	return ownEvent(events.TypeNotice, "auditline.new-log", reason, events.Success, detail, fields...)
}

// lossEvent also counts and logs the loss.
func (c *collector) lossEvent(loss source.Loss) events.Event {
	c.metrics.countLoss(loss)
	c.log.Warn("entries were lost", "reason", loss.Reason, "count", loss.Count, "detail", loss.Detail)
	var fields []events.Field
	if loss.Count > 0 {
		fields = append(fields, number("LOSS_COUNT", loss.Count))
	}
	return ownEvent(events.TypeLoss, "auditline.loss", loss.Reason, events.Error, loss.Detail, fields...)
}

func (c *collector) lose(loss source.Loss) { c.record(c.lossEvent(loss)) }

// record spools one of the collector's own events, even past the spool's limit.
func (c *collector) record(event events.Event) {
	failed := func(err error) { c.log.Error("an event of the collector's own was not spooled", "error", err) }
	if _, err := c.spool.Append(spool.Entry{Events: []events.Event{event}, Urgent: true, Refused: failed}); err != nil {
		failed(err)
	}
}

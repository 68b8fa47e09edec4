package warehouse

import (
	"strings"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/pkg/events"
)

// story inserts a known day, twice, as a retry would.
func story(f fixture) {
	at := func(ms int) int64 { return noon.Add(time.Duration(ms) * time.Millisecond).UnixNano() }
	fez := func(ms int, actor, action, id string, outcome events.Outcome, more ...string) events.Event {
		return events.Event{
			Time: at(ms), Type: events.TypeFez, Actor: actor, Action: action, Target: "web/nginx", Outcome: outcome,
			Fields: fields(append(more, "FEZ_CORRELATION_ID", id)...),
		}
	}
	entry := func(ms int, actor, action, target string, outcome events.Outcome, more ...string) events.Event {
		return events.Event{Time: at(ms), Type: events.TypeJournal, Actor: actor, Action: action, Target: target, Outcome: outcome, Fields: fields(more...)}
	}
	loss := func(ms int, reason string, more ...string) events.Event {
		return events.Event{Time: at(ms), Type: events.TypeLoss, Actor: "auditline", Action: "auditline.loss", Target: reason, Outcome: events.Error, Fields: fields(more...)}
	}
	const from = "AUDITLINE_SOURCE_ADDRESS"
	numbered := func(seqs ...uint64) (list []events.Event) {
		for _, seq := range seqs {
			list = append(list, events.Event{Seq: seq, Time: time.Now().UnixNano(), Actor: "agent"})
		}
		return list
	}
	spans := []chain.Span{
		link(f.t, events.Log{Host: "web", ID: 1},
			fez(0, "alice", "stop.attempt", "a", events.Success),
			fez(1000, "bob", "start.attempt", "b", events.Success),
			fez(1500, "alice", "stop", "a", events.Success),
			fez(2000, "bob", "restart.attempt", "c", events.Success),
			fez(3000, "bob", "reload", "", events.Success),
			fez(3001, "bob", "reload", "", events.Success),
			fez(3002, "bob", "reload.attempt", "", events.Success),
			entry(4000, "alice", "login", "sshd", events.Success, from, "192.0.2.1", "AUDITLINE_METHOD", "publickey"),
			entry(5000, "root", "login", "sshd", events.Failure, from, "198.51.100.7", "AUDITLINE_METHOD", "password"),
			entry(6000, "alice", "sudo", "/bin/ls", events.Success, "AUDITLINE_AS_USER", "root"),
			entry(7000, "bob", "su", "root", events.Denied, "AUDITLINE_AS_USER", "root", "AUDITLINE_REASON", "policy"),
			loss(8000, source.LossSpoolFull, "LOSS_COUNT", "12", "MESSAGE", "full")),
		// The host has lost its spool between an attempt and its result.
		link(f.t, events.Log{Host: "web", ID: 2},
			fez(9000, "bob", "start", "b", events.Error, "FEZ_ERROR", "no such unit"),
			loss(9500, source.LossUncleanStart, "MESSAGE", "killed")),
		link(f.t, events.Log{Host: "db", ID: 1},
			fez(10_000, "bob", "restart", "c", events.Success),
			entry(11_000, "admin", "login.unknown-user", "sshd", events.Failure, from, "198.51.100.7"),
			entry(12_000, "admin", "login", "sshd", events.Failure, from, "198.51.100.7", "AUDITLINE_METHOD", "password"),
			entry(13_000, "git", "login.abort", "sshd", events.Failure, from, "203.0.113.9"),
			events.Event{Time: time.Now().AddDate(5, 0, 0).UnixNano(), Actor: "agent"}),
		link(f.t, events.Log{Host: "pushed", ID: 1}, numbered(9, 3, 4, 6)...),
		part(link(f.t, events.Log{Host: "expired", ID: 1}, numbered(1, 2, 3, 4, 7)...), 2, 5),
	}
	f.insert(f.NewWriter(), 26, spans...)
	f.insert(f.NewWriter(), 0, spans...)
}

var viewCases = []struct{ view, query, want string }{
	{"changes", "SELECT host, actor, operation, target, outcome, error, duration_ms FROM audit.changes ORDER BY time", `
web|alice|stop|web/nginx|success||1500
web|bob|reload|web/nginx|success||\N
web|bob|reload|web/nginx|success||\N
web|bob|start|web/nginx|error|no such unit|8000
db|bob|restart|web/nginx|success||\N`},
	{"unfinished_attempts", "SELECT host, actor, operation, correlation_id FROM audit.unfinished_attempts ORDER BY time", `
web|bob|restart|c
web|bob|reload|`},
	{"logins", "SELECT host, actor, outcome, source, method FROM audit.logins ORDER BY time", `
web|alice|success|192.0.2.1|publickey
web|root|failure|198.51.100.7|password
db|admin|failure|198.51.100.7|password`},
	{"failed_logins_by_source", "SELECT source, failures, refusals, hosts, actors, dateDiff('second', first_seen, last_seen) FROM audit.failed_logins_by_source", `
198.51.100.7|2|1|2|['admin','root']|7
203.0.113.9|0|1|1|['git']|0`},
	{"privilege_use", "SELECT actor, action, as_user, target, outcome, reason FROM audit.privilege_use ORDER BY time", `
alice|sudo|root|/bin/ls|success|
bob|su|root|root|denied|policy`},
	{"activity_by_actor", "SELECT actor, events, failures, hosts FROM audit.activity_by_actor LIMIT 3", `
agent|8|0|3
bob|8|2|2
alice|4|0|1`},
	{"hosts", "SELECT host, events, silent_seconds < 3600 FROM audit.hosts", `
db|5|0
expired|3|1
pushed|4|1
web|14|0`},
	{"silent_hosts", "SELECT host, last_seen FROM audit.silent_hosts", `
web|2026-03-14 12:00:09.500000000
db|2026-03-14 12:00:13.000000000`},
	{"gaps", "SELECT host, first_seq, last_seq, missing FROM audit.gaps", `
expired|5|6|2
pushed|1|2|2
pushed|5|5|1
pushed|7|8|2`},
	{"losses", "SELECT host, log_id, reason, lost, message FROM audit.losses ORDER BY time", `
web|1|spool-full|12|full
web|2|unclean-start|\N|killed`},
}

func TestViews(t *testing.T) {
	f := setUp(t)
	story(f)
	tested := map[string]bool{}
	for _, c := range viewCases {
		f.expect(c.query, strings.ReplaceAll(c.want[1:], "|", "\t"))
		tested[c.view] = true
	}
	for view := range strings.FieldsSeq(f.sql("SELECT name FROM system.tables WHERE database = 'audit' AND engine = 'View'")) {
		if !tested[view] {
			t.Errorf("view %s has no test", view)
		}
	}
}

package workload

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/auditline/auditline/pkg/events"
)

// Varied returns entries like those of a server's journal: applications, systemd,
// sshd, sudo and cron, with the odd stack trace and binary value.
func Varied(seed uint64) Entries {
	return func(yield func([]events.Field) bool) {
		for d := newDice(seed); yield(d.varied()); {
			continue
		}
	}
}

func (d dice) varied() []events.Field {
	switch roll := d.IntN(100); {
	case roll < 40:
		return d.request()
	case roll < 58:
		return d.systemd()
	case roll < 76:
		return d.sshd()
	case roll < 84:
		return d.sudo()
	case roll < 98:
		return d.cron()
	default:
		return d.crash()
	}
}

// entry takes further fields as names and values in turn.
func (d dice) entry(identifier, facility, priority, message string, more ...string) []events.Field {
	fields := []events.Field{
		{Name: "MESSAGE", Value: message}, {Name: "PRIORITY", Value: priority}, {Name: "SYSLOG_FACILITY", Value: facility},
		{Name: "SYSLOG_IDENTIFIER", Value: identifier}, {Name: "SYSLOG_PID", Value: d.number(300, 400_000)},
	}
	for ; len(more) >= 2; more = more[2:] {
		fields = append(fields, events.Field{Name: more[0], Value: more[1]})
	}
	return fields
}

func (d dice) id() string { return fmt.Sprintf("%016x%016x", d.Uint64(), d.Uint64()) }

func (d dice) request() []events.Field {
	method, status := d.pick("GET", "GET", "POST", "PUT", "DELETE"), d.pick("200", "200", "200", "201", "304", "404", "403", "500")
	path := "/api/v1/" + d.pick("orders", "items", "carts", "invoices", "accounts") + "/" + d.number(1, 90_000)
	client := d.address()
	return d.entry(d.pick("shop-api", "billing", "gateway"), "3", "6",
		fmt.Sprintf("%s %s %s %s in %s ms", client, method, path, status, d.number(1, 800)),
		"HTTP_METHOD", method, "HTTP_PATH", path, "HTTP_STATUS", status, "REMOTE_ADDR", client, "REQUEST_ID", d.id(),
		"CODE_FILE", "server/access.go", "CODE_LINE", "88", "CODE_FUNC", "logRequest")
}

func (d dice) systemd() []events.Field {
	unit := d.unit()
	// The ids are those of systemd's message catalogue.
	job := func(priority, message, id, kind string, more ...string) []events.Field {
		return d.entry("systemd", "3", priority, message, append(more, "MESSAGE_ID", id, "UNIT", unit, "JOB_ID", d.number(100, 90_000),
			"JOB_TYPE", kind, "INVOCATION_ID", d.id(), "TID", "1", "CODE_FILE", "src/core/job.c", "CODE_LINE", "768")...)
	}
	switch roll := d.IntN(20); {
	case roll < 7:
		return job("6", "Starting "+unit+"...", "7d4958e842da4a758f6c1cdc7b36dcc5", "start")
	case roll < 14:
		return job("6", "Started "+unit+".", "39f53479d3a045ac8e11786248231fbf", "start", "JOB_RESULT", "done")
	case roll < 19:
		return job("6", "Stopped "+unit+".", "9d1aaa27d60140bd96365438aad20286", "stop", "JOB_RESULT", "done")
	default:
		return job("3", "Failed to start "+unit+".", "be02cf6855d2428ba40df7e9d022f03d", "start", "JOB_RESULT", "failed")
	}
}

func (d dice) sshd() []events.Field {
	user, from := d.user(), " from "+d.address()+" port "+d.number(32768, 60999)+" ssh2"
	var key [32]byte
	copy(key[:], strings.Repeat(user, len(key)))
	return d.entry("sshd", "10", "6", d.pick(
		"Accepted publickey for "+user+from+": ED25519 SHA256:"+base64.RawStdEncoding.EncodeToString(key[:]),
		"pam_unix(sshd:session): session opened for user "+user+"(uid="+d.number(1000, 1008)+") by (uid=0)",
		"pam_unix(sshd:session): session closed for user "+user,
		"Failed password for invalid user "+d.pick("admin", "test", "oracle", "guest")+from,
		"Failed password for "+user+from))
}

func (d dice) sudo() []events.Field {
	user, refusal, priority := d.user(), "", "5"
	if d.IntN(10) == 0 {
		refusal, priority = d.pick("command not allowed ; ", "3 incorrect password attempts ; "), "1"
	}
	command := d.pick("/usr/bin/systemctl status "+d.unit(), "/usr/bin/journalctl -u "+d.unit(), "/usr/bin/apt-get upgrade", "/usr/bin/cat /etc/shadow")
	return d.entry("sudo", "10", priority,
		fmt.Sprintf("%8s : %sTTY=pts/%s ; PWD=/home/%[1]s ; USER=root ; COMMAND=%[4]s", user, refusal, d.number(0, 5), command))
}

func (d dice) cron() []events.Field {
	return d.entry("CRON", "9", "6", d.pick(
		"(root) CMD ("+d.pick("cd / && run-parts --report /etc/cron.hourly", "/usr/local/bin/backup --incremental")+")",
		"pam_unix(cron:session): session opened for user root(uid=0) by (uid=0)",
		"pam_unix(cron:session): session closed for user root"))
}

func (d dice) crash() []events.Field {
	trace := []byte("panic: runtime error: index out of range [" + d.number(1, 99) + "]\n")
	for range 4 + d.IntN(30) {
		trace = fmt.Appendf(trace, "\nshop/%s.(*Service).%s(0x%x)\n\t/src/shop/service.go:%s",
			d.pick("orders", "store", "http"), d.pick("Load", "Handle", "Commit"), d.Uint32(), d.number(10, 900))
	}
	return d.entry("shop-api", "3", "2", string(trace), "REQUEST_ID", d.id(), "TAG", "panic", "TAG", "page",
		binaryField, string(binary.BigEndian.AppendUint64(nil, d.Uint64())))
}

// binaryField is the one field whose value need not be text.
const binaryField = "SPAN_CONTEXT"

package rules

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

func load(t testing.TB, paths ...string) *Set {
	t.Helper()
	set, err := Load(paths...)
	if err != nil {
		t.Fatal(err)
	}
	return set
}

// eventOf makes an event from a program's message and more fields, given as NAME=value.
func eventOf(program, message string, more ...string) *events.Event {
	e := &events.Event{Host: "h", LogID: 1, Seq: 1}
	for _, pair := range append([]string{"SYSLOG_IDENTIFIER=" + program, "MESSAGE=" + message}, more...) {
		name, value, _ := strings.Cut(pair, "=")
		e.Fields = append(e.Fields, events.Field{Name: name, Value: value})
	}
	events.SortFields(e.Fields)
	return e
}

func summary(e *events.Event) string {
	return fmt.Sprintf("%s|%s|%s|%s", e.Actor, e.Action, e.Target, e.Outcome)
}

const (
	key      = "ED25519 SHA256:Zm9vYmFy"
	operator = "_UID=0 _AUDIT_LOGINUID=1000"
	unit     = "UNIT=a.service MESSAGE_ID="
	audit    = "_TRANSPORT=audit _AUDIT_LOGINUID=1000 "
)

// given and added are fields; added ones lack their AUDITLINE_ prefix.
var samples = []struct{ program, message, given, want, added string }{
	{"sshd", "Accepted password for root from 192.0.2.7 port 50732 ssh2", "_UID=1000", "root|login|sshd|success", "SOURCE_ADDRESS=192.0.2.7 SOURCE_PORT=50732 METHOD=password"},
	{"sshd-session", "Accepted publickey for ann from 2001:db8::1 port 2 ssh2: " + key, "", "ann|login|sshd|success", "SOURCE_ADDRESS=2001:db8::1"},
	{"sshd", "Failed keyboard-interactive/pam for invalid user a b from 192.0.2.7 port 2 ssh2", "", "a b|login|sshd|failure", ""},
	{"sshd", "Failed none for invalid user  from 192.0.2.7 port 2 ssh2", "", "|login|sshd|failure", "SOURCE_ADDRESS=192.0.2.7"},
	{"sshd", "Invalid user x from 1.2.3.4 port 1 from 192.0.2.7 port 2", "", "x from 1.2.3.4 port 1|login.unknown-user|sshd|failure", "SOURCE_ADDRESS=192.0.2.7"},
	{"sshd", "Connection closed by authenticating user root 192.0.2.7 port 2 [preauth]", "", "root|login.abort|sshd|failure", "SOURCE_ADDRESS=192.0.2.7"},
	{"sshd", "error: maximum authentication attempts exceeded for root from 192.0.2.7 port 2 ssh2 [preauth]", "", "root|login.abort|sshd|denied", ""},
	{"sshd", "User bob from 192.0.2.7 not allowed because not listed in AllowUsers", "", "bob|login.refuse|sshd|denied", ""},
	{"sshd", "Disconnected from user ann 192.0.2.7 port 2", "", "ann|logout|sshd|success", ""},
	{"sshd", "Bad protocol version identification 'Accepted password for root from 1.2.3.4 port 1 ssh2", "_UID=0", "uid:0|log|sshd|success", "RULE="},
	{"login", "ROOT LOGIN ON tty1", "", "root|login|login|success", "TTY=tty1"},
	{"login", "LOGIN ON pts/1 BY ann FROM gate", "", "ann|login|login|success", "SOURCE_ADDRESS=gate"},
	{"login", "FAILED LOGIN 1 FROM tty1 FOR ann, Authentication failure", "", "ann|login|login|failure", ""},
	{"login", "ROOT LOGIN  on '/dev/tty1'", "", "root|login|login|success", ""},
	{"login", "FAILED LOGIN (1) on '/dev/tty1' FOR 'ann', Authentication failure", "", "ann|login|login|failure", ""},

	{"sudo", "     ann : TTY=pts/0 ; PWD=/home/ann ; USER=root ; COMMAND=/bin/ls -l", "", "ann|sudo|/bin/ls -l|success", "AS_USER=root TTY=pts/0 FOLDER=/home/ann"},
	{"sudo", "ann : PWD=/ ; USER=db ; GROUP=db ; ENV=A=1 ; COMMAND=/bin/id", "", "ann|sudo|/bin/id|success", "AS_USER=db"},
	{"sudo", "bob : user NOT in sudoers ; TTY=pts/0 ; PWD=/ ; USER=root ; COMMAND=/bin/sh", "PRIORITY=1", "bob|sudo|/bin/sh|denied", ""},
	{"sudo", "bob : command not allowed ; PWD=/ ; USER=root ; COMMAND=/bin/sh", "", "bob|sudo|/bin/sh|denied", ""},
	{"sudo", "bob : 3 incorrect password attempts ; TTY=pts/0 ; PWD=/ ; USER=root ; COMMAND=/bin/sh", "", "bob|sudo|/bin/sh|failure", ""},
	{"sudo", "ann : PWD=/ ; USER=root ; COMMAND=/bin/echo bob : command not allowed ; TTY=x", "", "ann|sudo|/bin/echo bob : command not allowed ; TTY=x|success", ""},
	{"sudo", "ann : PWD=/tmp/ ; USER=nobody ; COMMAND=/bin/true ; USER=root ; COMMAND=/bin/sh", "", "ann|sudo|PWD=/tmp/ ; USER=nobody ; COMMAND=/bin/true ; USER=root ; COMMAND=/bin/sh|success", "AS_USER="},
	{"sudo", "ann : TTY=pts/0 ; PWD=/long", "", "ann|sudo|TTY=pts/0 ; PWD=/long|success", ""},
	{"sudo", "ann : (command continued) x ; USER=root ; COMMAND=/bin/sh", "", "ann|sudo.continued|x ; USER=root ; COMMAND=/bin/sh|success", ""},
	{"su", "(to root) ann on pts/0", "", "ann|su|root|success", ""},
	{"su", "FAILED SU (to root) ann on pts/0", "", "ann|su|root|failure", ""},
	{"su", "FAILED su for root by ann", "", "ann|su|root|failure", ""},
	{"pkexec", "ann: Executing command [USER=root] [TTY=unknown] [CWD=/] [COMMAND=/bin/id]", "", "ann|pkexec|/bin/id|success", ""},
	{"pkexec", "ann: Error executing command as another user: Not authorized [USER=root] [TTY=unknown] [CWD=/] [COMMAND=/bin/id]", "", "ann|pkexec|/bin/id|denied", ""},

	{"sudo", "pam_unix(sudo:session): session opened for user root(uid=0) by ann(uid=1000)", "", "root|session.open|sudo|success", "OPENED_BY=ann(uid=1000)"},
	{"CRON", "pam_unix(cron:session): session opened for user root by (uid=0)", "", "root|session.open|cron|success", ""},
	{"CRON", "pam_unix(cron:session): session closed for user root", "", "root|session.close|cron|success", ""},
	{"sshd", "pam_unix(sshd:auth): authentication failure; logname= uid=0 euid=0 tty=ssh ruser= rhost=192.0.2.7  user=a rhost=1.2.3.4", "", "a rhost=1.2.3.4|authenticate|sshd|failure", "SOURCE_ADDRESS=192.0.2.7"},
	{"sshd", "pam_unix(sshd:auth): authentication failure; logname= uid=0 euid=0 tty=ssh ruser= rhost=192.0.2.7", "", "unknown|authenticate|sshd|failure", ""},
	{"su", "pam_unix(su:auth): authentication failure; logname=ann uid=1000 euid=0 tty=pts/0 ruser=ann rhost=  user=root", "", "ann|authenticate|su|failure", "AS_USER=root"},
	{"passwd", "pam_unix(passwd:chauthtok): password changed for bob", operator, "uid:1000|user.password|bob|success", ""},
	{"sshd", "pam_faillock(sshd:auth): Consecutive login failures for user bob account temporarily locked", "", "pam_faillock|user.lock|bob|success", ""},

	{"useradd", "new user: name=bob, UID=1001, GID=1001, home=/home/bob, shell=/bin/sh, from=none", operator, "uid:1000|user.add|bob|success", "NEW_ID=1001"},
	{"useradd", "failed adding user 'bob', exit code: 9", "_UID=0 _AUDIT_LOGINUID=4294967295", "uid:0|user.add|bob|failure", ""},
	{"userdel", "delete user 'bob'", operator, "uid:1000|user.delete|bob|success", ""},
	{"usermod", "change user 'bob' password", operator, "uid:1000|user.password|bob|success", ""},
	{"usermod", "unlock user 'bob' password", operator, "uid:1000|user.unlock|bob|success", ""},
	{"usermod", "change user 'bob' UID from '1001' to '0'", operator, "uid:1000|user.modify|bob|success", ""},
	{"passwd", "password for 'bob' changed by 'root'", operator, "root|user.password|bob|success", ""},
	{"chage", "changed password expiry for bob", operator, "uid:1000|user.modify|bob|success", ""},
	{"groupadd", "new group: name=ops, GID=977", operator, "uid:1000|group.add|ops|success", ""},
	{"groupadd", "group added to /etc/group: name=ops, GID=977", operator, "uid:0|log|groupadd|success", ""},
	{"groupdel", "group 'ops' removed", operator, "uid:1000|group.delete|ops|success", ""},
	{"userdel", "removed group 'bob' owned by 'bob'", operator, "uid:1000|group.delete|bob|success", ""},
	{"groupmod", "group changed in /etc/group (group ops/977, new name: dev)", operator, "uid:1000|group.modify|ops|success", ""},
	{"usermod", "add 'bob' to group 'wheel'", operator, "uid:1000|group.member.add|wheel|success", "MEMBER=bob"},
	{"usermod", "delete 'bob' from group 'wheel'", operator, "uid:1000|group.member.remove|wheel|success", "MEMBER=bob"},
	{"gpasswd", "user bob added by root to group sudo", "", "root|group.member.add|sudo|success", "MEMBER=bob"},
	{"gpasswd", "user bob removed by root from group sudo", "", "root|group.member.remove|sudo|success", ""},
	{"gpasswd", "members of group sudo set by root to ann,bob", "", "root|group.modify|sudo|success", ""},

	{"systemd", "Started A.", unit + "39f53479d3a045ac8e11786248231fbf", "systemd|unit.start|a.service|success", ""},
	{"systemd", "Failed to start A.", unit + "be02cf6855d2428ba40df7e9d022f03d", "systemd|unit.start|a.service|failure", ""},
	{"systemd", "Stopped A.", unit + "9d1aaa27d60140bd96365438aad20286 JOB_RESULT=done", "systemd|unit.stop|a.service|success", ""},
	{"systemd", "Reload failed for A.", unit + "7b05ebc668384222baa8881179cfda54 JOB_RESULT=failed", "systemd|unit.reload|a.service|failure", ""},
	{"systemd", "a.service: Failed", unit + "d9b373ed55a64feb8242e02dbe79a49c UNIT_RESULT=signal", "systemd|unit.fail|a.service|failure", "REASON=signal"},
	{"systemd", "a.service: Failed with result 'exit-code'.", "", "systemd|unit.fail|a.service|failure", "REASON=exit-code"},
	{"systemd", "Startup finished", "MESSAGE_ID=b07a249cd024414a82dd00cd181378ff _PID=1 _BOOT_ID=b", "systemd|system.boot|b|success", ""},
	{"systemd", "Time has been changed", "MESSAGE_ID=c7a787079b354eaaa9e77b371893cd27 _PID=1", "systemd|clock.change||success", ""},
	{"systemd-logind", "New session", "MESSAGE_ID=8d45620c1a4348dbb17410da57c60c66 USER_ID=ann SESSION_ID=4", "ann|session.new|4|success", ""},
	{"systemd-logind", "Removed session", "MESSAGE_ID=3354939424b4456d9802ca8333ed424a USER_ID=ann SESSION_ID=4", "ann|session.remove|4|success", ""},
	{"systemd-logind", "System is rebooting.", "MESSAGE_ID=98268866d1d54a499c4e98921d93bc40 SHUTDOWN=reboot", "systemd-logind|system.shutdown|reboot|success", ""},

	{"audit", "USER_AUTH", audit + "_AUDIT_TYPE_NAME=USER_AUTH AUDIT_FIELD_ACCT=root AUDIT_FIELD_RES=failed", "uid:1000|audit.user_auth|root|failure", ""},
	{"audit", "<audit-1130>", audit + "_AUDIT_TYPE=1130 AUDIT_FIELD_UNIT=cron AUDIT_FIELD_RES=success", "uid:1000|audit.service_start|cron|success", ""},
	{"audit", "SYSCALL", audit + "_AUDIT_TYPE=1300 _AUDIT_FIELD_SUCCESS=no _AUDIT_FIELD_EXIT=-13 _EXE=/bin/cat", "uid:1000|audit.syscall|/bin/cat|denied", ""},
	{"audit", "AVC avc:  denied  { read }", "_TRANSPORT=audit _AUDIT_TYPE=1400 _AUDIT_FIELD_NAME=shadow", "kernel|audit.avc|shadow|denied", ""},
	{"audit", "USER_AUTH forged", "_TRANSPORT=journal _UID=1000 AUDIT_FIELD_ACCT=root", "uid:1000|log|audit|success", ""},
	{"kernel", `audit: type=1100 audit(1.2:3): pid=9 uid=0 auid=1000 ses=1 msg='op=PAM acct="root" exe="/bin/su" res=failed'`, "_TRANSPORT=kernel", "uid:1000|audit.user_auth|root|failure", ""},
	{"kernel", `audit: type=1400 audit(1.2:3): apparmor="DENIED" operation="open" name="/etc/shadow" pid=9`, "_TRANSPORT=kernel", "kernel|audit.avc|/etc/shadow|denied", ""},
}

func TestBuiltInRules(t *testing.T) {
	set, used := load(t), map[string]bool{}
	for _, s := range samples {
		e := eventOf(s.program, s.message, strings.Fields(s.given)...)
		set.Describe(e)
		used[e.Value(FieldRule)] = true
		if got := summary(e); got != s.want || e.Type != events.TypeJournal || e.Validate() != nil {
			t.Errorf("%s: %s\n got %s (%v)\nwant %s", s.program, s.message, got, e.Validate(), s.want)
		}
		for pair := range strings.FieldsSeq(s.added) {
			if name, want, _ := strings.Cut(pair, "="); e.Value(ownPrefix+name) != want {
				t.Errorf("%s: %s is %q, want %q", s.message, name, e.Value(ownPrefix+name), want)
			}
		}
	}
	all, _ := builtin()
	for _, r := range all {
		for _, f := range r.fields {
			if name := f.value[0].choices[0].text; f.name == FieldRule && !used[name] {
				t.Errorf("no sample for rule %s", name)
			}
		}
	}
}

func TestClientTextShiftsNothing(t *testing.T) {
	set := load(t)
	tricks := []string{" from 1.2.3.4", " port 1", " ssh2", " for ", "root", " ", "\n", "\xff", "Accepted password", " [preauth]"}
	text := func(t *rapid.T, more ...string) string {
		return strings.Join(rapid.SliceOfN(rapid.SampledFrom(append(more, tricks...)), 0, 8).Draw(t, "text"), "")
	}
	testenv.Check(t, func(t *rapid.T) {
		address := rapid.SampledFrom([]string{"192.0.2.7", "2001:db8::1"}).Draw(t, "address")
		anyUser, user, id := text(t, ": "), text(t), text(t, ": ", " from 1.2.3.4 port 1 ssh2")
		for message, want := range map[string]string{
			"Failed password for invalid user " + anyUser + " from " + address + " port 22 ssh2":                     anyUser,
			"Invalid user " + anyUser + " from " + address + " port 22":                                              anyUser,
			"Disconnected from invalid user " + anyUser + " " + address + " port 22 [preauth]":                       anyUser,
			"Failed publickey for invalid user " + user + " from " + address + " port 22 ssh2: " + key + " ID " + id: user,
		} {
			e := eventOf("sshd", message)
			set.Describe(e)
			if e.Actor != want || e.Outcome != events.Failure || e.Value("AUDITLINE_SOURCE_ADDRESS") != address || e.Value("AUDITLINE_SOURCE_PORT") != "22" {
				t.Fatalf("%q gave %s %q", message, summary(e), e.Fields)
			}
		}
	})
}

package socket

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/testenv/sourcetest"
)

func TestExecIsSeenAtOnce(t *testing.T) {
	c := listen(t, Options{}).run(t)
	sender := startSender(t, []string{c.Path()}, "before")
	sender.do(t, "one")
	c.Await(t, 1)
	sender.do(t, "exec")
	sender.do(t, "two")
	entries := c.Await(t, 2)
	lines, pids := sourcetest.Values(entries, "_CMDLINE"), sourcetest.Values(entries, "_PID")
	if !strings.HasSuffix(lines[0], " before") || lines[1] != "after exec" || pids[0] != pids[1] {
		t.Errorf("command lines %q of processes %q", lines, pids)
	}
}

func TestSenderThatHasExitedKeepsItsIdentity(t *testing.T) {
	c := listen(t, Options{})
	sender := startSender(t, []string{c.Path()})
	sender.do(t, "gone")
	sender.exit()
	entry := c.run(t).Await(t, 1)[0]
	if sourcetest.Value(entry, "_PID") != strconv.Itoa(sender.Process.Pid) || sourcetest.Value(entry, "_COMM") != "" {
		t.Errorf("fields: %q", entry.Fields)
	}
}

func TestDetailsGoOnlyWithDatagramsOfTheProcesssLifetime(t *testing.T) {
	s := newSenders()
	defer s.forget()
	beforeStart := time.Now().Add(-time.Second).UnixNano()
	sender := startSender(t, nil, "marker")
	sender.do(t, "running")
	named := func(at int64) bool {
		d := &datagram{time: at, from: syscall.Ucred{Pid: int32(sender.Process.Pid)}}
		return strings.HasSuffix(valueOf(s.describe(d).fields, "_CMDLINE"), " marker")
	}
	if named(beforeStart) {
		t.Error("a datagram from an earlier owner of the process id got the new one's name")
	}
	alive := time.Now().UnixNano()
	if !named(alive) {
		t.Error("a running sender has no name")
	}
	sender.exit()
	if !named(alive + int64(afterlife)/2) {
		t.Error("a sender's last datagram has no name")
	}
	if named(time.Now().Add(2 * afterlife).UnixNano()) {
		t.Error("a datagram from a later owner of the process id got the old one's name")
	}
}

func TestRememberedSendersAreBounded(t *testing.T) {
	s, before := newSenders(), openDescriptors(t)
	for uid := range uint32(4 * maxSenders) {
		d := &datagram{time: time.Now().UnixNano(), from: syscall.Ucred{Pid: int32(os.Getpid()), Uid: uid}}
		if fields := s.describe(d).fields; valueOf(fields, "_UID") != fmt.Sprint(uid) || valueOf(fields, "_COMM") == "" {
			t.Fatalf("user %d is described as %q", uid, fields)
		}
	}
	held := openDescriptors(t) - before
	s.forget()
	if left := openDescriptors(t) - before; held > 3*maxSenders || left > 0 {
		t.Errorf("%d descriptors were held, and %d are left", held, left)
	}
}

func TestLongCommandLineIsCut(t *testing.T) {
	c := listen(t, Options{}).run(t)
	startSender(t, []string{c.Path()}, strings.Repeat("x", 100_000)).do(t, "hello")
	if line := sourcetest.Value(c.Await(t, 1)[0], "_CMDLINE"); len(line) > maxCommandLine+10 || !strings.HasSuffix(line, "x…") {
		t.Errorf("the command line has %d bytes", len(line))
	}
}

func TestUnitOfCgroup(t *testing.T) {
	for groups, want := range map[string]string{
		"0::/system.slice/nginx.service\n":                                          "nginx.service",
		"0::/user.slice/user-1000.slice/user@1000.service/app.slice/sshd.service\n": "user@1000.service",
		"2:cpu:/other.service\n1:name=systemd:/user.slice/session-4.scope\n0::/\n":  "session-4.scope",
		"0::/system.slice/_cpu.service\n":                                           "cpu.service",
		"0::/docker/sshd.service\n":                                                 "",
		"0::/\n":                                                                    "",
	} {
		if got := unitOf(unifiedCgroup(groups)); got != want {
			t.Errorf("%q gives %q, want %q", groups, got, want)
		}
	}
}

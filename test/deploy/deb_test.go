package deploy

import (
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/internal/testenv/procs"
	"github.com/auditline/auditline/internal/testenv/rig"
)

// overlay keeps what dpkg writes within the private journald's mount namespace.
const overlay = `mount -t tmpfs scratch "$1"
for dir in /etc /usr /var/lib; do
	mkdir -p "$1/upper$dir" "$1/work$dir"
	mount -t overlay -o "lowerdir=$dir,upperdir=$1/upper$dir,workdir=$1/work$dir" overlay $dir
done`

// host is a machine with a journald of its own, on which packages can be installed.
type host struct {
	t        *testing.T
	journald *journald.Journald
}

func (h host) shell(script string, args ...string) *exec.Cmd {
	return exec.Command("nsenter", append([]string{"--target", strconv.Itoa(h.journald.PID()), "--mount", "--uts", "sh", "-ec", script, "sh"}, args...)...)
}

func (h host) run(script string, args ...string) string {
	h.t.Helper()
	return output(h.t, h.shell(script, args...))
}

// service does what systemd would for the installed units, apart from the sandbox.
func (h host) service() *exec.Cmd {
	units := h.run("cat /usr/lib/systemd/system/auditline-collector.*")
	key := func(name string) string {
		return regexp.MustCompile(`(?m)^` + name + `=(.*)$`).FindStringSubmatch(units)[1]
	}
	h.run(`install -d -o "$1" -g "$2" "/var/lib/$3"`, key("User"), key("Group"), key("StateDirectory"))
	start := fmt.Sprintf("set -a; . %s; exec setpriv --reuid %s --regid %s --groups %s --no-new-privs --bounding-set -all %s",
		key("EnvironmentFile"), key("User"), key("Group"), key("SupplementaryGroups"), key("ExecStart"))
	return h.shell(`exec systemd-socket-activate --datagram --listen "$1" sh -c "$2"`, key("ListenDatagram"), start)
}

func testDeb(t *testing.T, path string) {
	for _, program := range []string{"dpkg", "setpriv", "systemd-analyze", "systemd-socket-activate"} {
		testenv.NeedProgram(t, program)
	}
	h := host{t, journald.Start(t, journald.Options{})}
	if result := procs.Run(t, h.shell(overlay, t.TempDir())); result.Status != 0 {
		testenv.Missing(t, "overlay mounts: "+result.Stderr)
	}
	h.run(`dpkg --install "$1"`, path)
	if got := h.run("systemd-analyze verify /usr/lib/systemd/system/auditline-collector.* 2>&1"); got != "" {
		t.Errorf("systemd-analyze verify:\n%s", got)
	}
	h.run("systemd-analyze security --offline=true --threshold=20 /usr/lib/systemd/system/auditline-collector.service")

	r := rig.Start(t)
	h.run(`printf %s "$3" >/etc/auditline/password
printf 'AUDITLINE_NATS_URL=%s\nAUDITLINE_NATS_USER=%s\nAUDITLINE_NATS_PASSWORD_FILE=/etc/auditline/password\n' "$1" "$2" >>/etc/auditline/collector.env
systemd-tmpfiles --create --prefix /var/log/journal --prefix /run/log/journal
systemctl enable auditline-collector.service`, string(r.Settings.NATSURL), r.Settings.NATSUser, string(r.Settings.NATSPassword))
	h.journald.Send("MESSAGE=by the journal\n")
	collector := procs.Start(t, h.service())
	collector.AwaitOutput(t, "Listening on")
	const send = `auditline send --socket /run/auditline/journal.sock --message "$1"`
	h.run(send, "wake up")
	awaitArchived := func(message string) {
		testenv.Eventually(t, func() error {
			if got := procs.Run(t, procs.Command(t, nil, "auditline", "cat", r.ArchiveDir)); !strings.Contains(got.Stdout, message) {
				return fmt.Errorf("%q is not in the archive: %+v", message, got)
			}
			return nil
		})
	}
	awaitArchived("by the journal")
	h.run(send, "by the socket")
	awaitArchived("by the socket")
	collector.Stop(t)

	// An upgrade keeps the settings and the enabled service; a purge keeps only the spool.
	h.run(`dpkg --install "$1"; grep -q ^AUDITLINE_NATS_URL /etc/auditline/collector.env; systemctl is-enabled auditline-collector.socket`, path)
	h.run("dpkg --purge auditline")
	if got := h.run(`find /usr/bin /usr/lib/systemd /etc/systemd -name 'auditline*'; ls /var/lib/auditline`); got != "spool\n" {
		t.Errorf("after a purge:\n%s", got)
	}
}

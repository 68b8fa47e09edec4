package socket

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/auditline/auditline/pkg/events"
)

const (
	// maxSenders bounds the processes remembered, each with three descriptors.
	maxSenders = 128
	// afterlife is how long after a process was last seen that its name still goes
	// on what it sent before it exited. Process ids do not come round so fast.
	afterlife = 100 * time.Millisecond
)

// description is a set of the receiver's own fields, sorted by name.
type description struct {
	fields []events.Field
	size   int
}

func describe(groups ...[]events.Field) description {
	fields := slices.DeleteFunc(slices.Concat(groups...), func(f events.Field) bool { return f.Value == "" })
	events.SortFields(fields)
	return description{fields: fields, size: sizeOf(fields)}
}

// sender is what is known of one set of credentials.
type sender struct {
	// bare has only what the kernel sent along, and full adds the process's details.
	bare, full description
	// process is nil if the sender was never found, and closed once it has exited.
	process *process
	// checked is when we last looked, and seen when we last found the process.
	checked, seen int64
}

// senders describes where datagrams come from. It looks at a process again for
// each datagram sent since the last look, so that an exec, or a new process with
// the same id, is never missed, and one look serves all that were queued.
type senders struct {
	known map[syscall.Ucred]*sender
	// host is empty until it is needed.
	host []events.Field
	// ownProc is false where /proc is missing or of another PID namespace.
	ownProc bool
	scratch []byte
}

func newSenders() *senders {
	self, _ := os.Readlink("/proc/self")
	return &senders{
		known:   map[syscall.Ucred]*sender{},
		ownProc: self == strconv.Itoa(os.Getpid()),
		scratch: make([]byte, maxCommandLine),
	}
}

// forget closes every descriptor.
func (s *senders) forget() {
	for _, known := range s.known {
		known.process.close()
	}
	clear(s.known)
	s.host = nil
}

func (s *senders) describe(d *datagram) description {
	known := s.known[d.from]
	if known == nil {
		known = s.add(d)
	}
	if d.time > known.checked {
		s.look(known, d.from.Pid)
	}
	// A process that started after the datagram was sent only has its sender's id.
	if known.process == nil || d.time < known.process.started || d.time > known.seen+int64(afterlife) {
		return known.bare
	}
	return known.full
}

func (s *senders) add(d *datagram) *sender {
	if len(s.known) >= maxSenders {
		for credentials, other := range s.known {
			other.process.close()
			delete(s.known, credentials)
			break
		}
	}
	if s.host == nil {
		s.host = hostFields()
	}
	var identity []events.Field
	if !d.anonymous {
		identity = []events.Field{
			{Name: "_UID", Value: strconv.FormatUint(uint64(d.from.Uid), 10)},
			{Name: "_GID", Value: strconv.FormatUint(uint64(d.from.Gid), 10)},
		}
	}
	if d.from.Pid > 0 {
		identity = append(identity, events.Field{Name: "_PID", Value: strconv.Itoa(int(d.from.Pid))})
	}
	added := &sender{bare: describe(s.host, identity)}
	s.known[d.from] = added
	return added
}

func (s *senders) look(known *sender, pid int32) {
	known.checked = time.Now().UnixNano()
	if pid <= 0 || !s.ownProc {
		return
	}
	if !known.process.unchanged(s.scratch) {
		known.process.close()
		found, fields := openProcess(pid, s.scratch)
		if found == nil {
			return
		}
		known.process, known.full = found, describe(known.bare.fields, fields)
	}
	known.seen = known.checked
}

func hostFields() []events.Field {
	id := func(path string) string {
		content, _ := os.ReadFile(path)
		if id := strings.ReplaceAll(strings.TrimSpace(string(content)), "-", ""); len(id) == 32 {
			return id
		}
		return ""
	}
	hostname, _ := os.Hostname()
	return []events.Field{
		{Name: "_BOOT_ID", Value: id("/proc/sys/kernel/random/boot_id")},
		{Name: "_HOSTNAME", Value: hostname},
		{Name: "_MACHINE_ID", Value: id("/etc/machine-id")},
		{Name: "_TRANSPORT", Value: "journal"},
	}
}

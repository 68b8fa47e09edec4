package socket

import (
	"fmt"
	"path"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/pkg/events"
)

const (
	// maxCommandLine is where a command line is cut, since every event repeats it.
	maxCommandLine = 16 << 10
	// clockTick is the unit of times in /proc, USER_HZ.
	clockTick = 10 * time.Millisecond
	// startTimeColumn counts from the state, which follows the name in /proc/PID/stat.
	startTimeColumn = 19
	// unsetID is a login uid or session that was never set.
	unsetID = "4294967295"
)

// process is a view of one running process. A descriptor in /proc stays with its
// process, so it never shows another that is later given the same id.
type process struct {
	dir, commFile, cmdlineFile int
	closed                     bool
	comm, cmdline, exe         string
	// started is in nanoseconds since the Unix epoch, and errs on the early side.
	started int64
}

// openProcess returns nil for a process that has exited, or that is hidden from us.
func openProcess(pid int32, scratch []byte) (*process, []events.Field) {
	dir, err := unix.Open("/proc/"+strconv.Itoa(int(pid)), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, nil
	}
	p := &process{dir: dir}
	p.commFile, p.cmdlineFile = p.open("comm"), p.open("cmdline")
	started, ok := startTime(p.read("stat", scratch))
	p.started = started
	p.comm = strings.Clone(readAt(p.commFile, scratch))
	p.exe = strings.Clone(p.readExe(scratch))
	cgroup := unifiedCgroup(p.read("cgroup", scratch))
	loginUID, session := p.readID("loginuid", scratch), p.readID("sessionid", scratch)
	// Read last, it shows that the process lived through the other reads.
	p.cmdline = strings.Clone(readAt(p.cmdlineFile, scratch))
	if !ok || p.comm == "" || p.cmdline == "" {
		p.close()
		return nil, nil
	}
	return p, []events.Field{
		{Name: "_COMM", Value: strings.TrimSuffix(p.comm, "\n")},
		{Name: "_EXE", Value: strings.TrimSuffix(p.exe, " (deleted)")},
		{Name: "_CMDLINE", Value: quoteCommandLine(p.cmdline)},
		{Name: "_AUDIT_LOGINUID", Value: loginUID},
		{Name: "_AUDIT_SESSION", Value: session},
		{Name: "_SYSTEMD_CGROUP", Value: cgroup},
		{Name: "_SYSTEMD_UNIT", Value: unitOf(cgroup)},
	}
}

// unchanged reports whether the process still runs, with the same program and arguments.
func (p *process) unchanged(scratch []byte) bool {
	return p != nil && !p.closed && readAt(p.commFile, scratch) == p.comm &&
		p.readExe(scratch) == p.exe && readAt(p.cmdlineFile, scratch) == p.cmdline
}

func (p *process) close() {
	if p == nil || p.closed {
		return
	}
	p.closed = true
	for _, fd := range [...]int{p.dir, p.commFile, p.cmdlineFile} {
		if fd >= 0 {
			_ = unix.Close(fd)
		}
	}
}

// open returns -1 on failure, which reads as empty.
func (p *process) open(name string) int {
	fd, err := unix.Openat(p.dir, name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1
	}
	return fd
}

func (p *process) read(name string, scratch []byte) string {
	fd := p.open(name)
	if fd < 0 {
		return ""
	}
	defer func() { _ = unix.Close(fd) }()
	return strings.Clone(readAt(fd, scratch))
}

func (p *process) readID(name string, scratch []byte) string {
	if id := p.read(name, scratch); id != unsetID {
		return id
	}
	return ""
}

var exeName = []byte("exe\x00")

// readExe returns text in scratch. Without the right to trace the process it is empty.
func (p *process) readExe(scratch []byte) string {
	// unix.Readlinkat would allocate for the name.
	n, _, errno := unix.Syscall6(unix.SYS_READLINKAT, uintptr(p.dir), uintptr(unsafe.Pointer(&exeName[0])),
		uintptr(unsafe.Pointer(&scratch[0])), uintptr(len(scratch)), 0, 0)
	if errno != 0 {
		return ""
	}
	return unsafe.String(&scratch[0], n)
}

// readAt returns a file's start as text in scratch.
func readAt(fd int, scratch []byte) string {
	n, err := unix.Pread(fd, scratch, 0)
	if err != nil {
		return ""
	}
	return unsafe.String(&scratch[0], n)
}

func startTime(stat string) (int64, bool) {
	// The name is the process's choice, so columns count from its last bracket.
	columns := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	if len(columns) <= startTimeColumn {
		return 0, false
	}
	ticks, err := strconv.ParseInt(columns[startTimeColumn], 10, 64)
	now := time.Now().UnixNano()
	var uptime unix.Timespec
	if err != nil || unix.ClockGettime(unix.CLOCK_BOOTTIME, &uptime) != nil {
		return 0, false
	}
	return now - uptime.Nano() + ticks*int64(clockTick), true
}

// unifiedCgroup returns the group that systemd has put a process in.
func unifiedCgroup(groups string) string {
	var unified string
	for line := range strings.Lines(groups) {
		_, line, _ = strings.Cut(strings.TrimSuffix(line, "\n"), ":")
		switch controllers, group, _ := strings.Cut(line, ":"); controllers {
		case "name=systemd":
			return group
		case "":
			unified = group
		}
	}
	return unified
}

// unitOf returns the first part of a group's path that is not a slice, if it is a unit.
func unitOf(cgroup string) string {
	for part := range strings.SplitSeq(strings.TrimPrefix(cgroup, "/"), "/") {
		switch path.Ext(part) {
		case ".slice":
		case ".service", ".scope", ".socket", ".mount", ".swap":
			// systemd escapes a name that could clash with the kernel's files.
			return strings.TrimPrefix(part, "_")
		default:
			return ""
		}
	}
	return ""
}

// quoteCommandLine joins arguments as journald does, in double quotes where a
// shell would need them, so that their bounds can be told.
func quoteCommandLine(raw string) string {
	var line []byte
	for argument := range strings.SplitSeq(strings.TrimRight(raw, "\x00"), "\x00") {
		if len(line) > 0 {
			line = append(line, ' ')
		}
		line = appendArgument(line, argument)
	}
	if len(raw) == maxCommandLine {
		line = append(line, "…"...)
	}
	return string(line)
}

func appendArgument(line []byte, argument string) []byte {
	control := func(r rune) bool { return r <= unicode.MaxASCII && unicode.IsControl(r) }
	if argument != "" && utf8.ValidString(argument) &&
		!strings.ContainsAny(argument, " \"\\`$*?['()<>|&;!") && !strings.ContainsFunc(argument, control) {
		return append(line, argument...)
	}
	line = append(line, '"')
	for argument != "" {
		r, size := utf8.DecodeRuneInString(argument)
		if i := strings.IndexRune("\"\\`$\a\b\f\n\r\t\v", r); i >= 0 {
			line = append(line, '\\', "\"\\`$abfnrtv"[i])
		} else if control(r) || r == utf8.RuneError && size == 1 {
			line = fmt.Appendf(line, `\%03o`, argument[0])
		} else {
			line = append(line, argument[:size]...)
		}
		argument = argument[size:]
	}
	return append(line, '"')
}

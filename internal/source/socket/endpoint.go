package socket

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/pkg/journal"
)

const (
	// receiveBuffer is what journald's socket unit asks for.
	receiveBuffer = 8 << 20
	// firstInherited is SD_LISTEN_FDS_START of sd_listen_fds(3).
	firstInherited = 3
	// maxInherited bounds the search among the descriptors from systemd.
	maxInherited = 1024
	maxAddress   = len(unix.RawSockaddrUnix{}.Path) - 1
)

// endpoint is the socket and its place in the file system.
type endpoint struct {
	file *os.File
	path string
	// inherited sockets are systemd's, and queue datagrams for our next start.
	inherited bool
	// made is the socket file that we made.
	made fs.FileInfo
}

func openEndpoint(path string) (*endpoint, error) {
	if e, err := inherit(path); e != nil || err != nil {
		return e, err
	}
	if path == "" {
		return nil, ErrNoSocket
	}
	e, err := create(path)
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", path, err)
	}
	return e, nil
}

// inherit returns the datagram socket that systemd passed, or nil without socket activation.
func inherit(wanted string) (*endpoint, error) {
	count, _ := strconv.Atoi(os.Getenv("LISTEN_FDS"))
	if os.Getenv("LISTEN_PID") != strconv.Itoa(os.Getpid()) || count <= 0 {
		return nil, nil
	}
	for _, name := range []string{"LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"} {
		_ = os.Unsetenv(name)
	}
	var chosen, found int
	var path string
	for fd := firstInherited; fd < firstInherited+min(count, maxInherited); fd++ {
		unix.CloseOnExec(fd)
		kind, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE)
		address, _ := unix.Getsockname(fd)
		if local, ok := address.(*unix.SockaddrUnix); ok && kind == unix.SOCK_DGRAM {
			chosen, path = fd, local.Name
			found++
		}
	}
	// Senders would hang on a second socket that nobody reads.
	if found != 1 {
		return nil, fmt.Errorf("socket activation passed %d Unix datagram sockets: give the socket unit one line such as ListenDatagram=%s",
			found, cmp.Or(wanted, "/run/auditline/journal.sock"))
	}
	if err := configure(chosen); err != nil {
		return nil, fmt.Errorf("socket from systemd: %w", err)
	}
	return &endpoint{file: os.NewFile(uintptr(chosen), path), path: path, inherited: true}, nil
}

func configure(fd int) error {
	// Only a privileged process may go over the system's limit; the size is a wish.
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer)
	}
	return errors.Join(
		unix.SetNonblock(fd, true),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PASSCRED, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
	)
}

func create(path string) (*endpoint, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	if err := removeStale(path); err != nil {
		return nil, err
	}
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	if err = configure(fd); err == nil {
		err = bind(fd, path)
	}
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	e := &endpoint{file: os.NewFile(uintptr(fd), path), path: path}
	// Anyone may send, as to journald: the kernel says who did.
	if e.made, err = os.Lstat(path); err == nil {
		err = os.Chmod(path, 0o666)
	}
	if err != nil {
		return nil, errors.Join(err, e.close())
	}
	return e, nil
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return errors.New("something that is not a socket is there: move it away, or choose another path")
	}
	sender, err := journal.DialNative(path)
	switch {
	case errors.Is(err, unix.ECONNREFUSED):
		return os.Remove(path)
	case err == nil:
		_ = sender.Close()
	case !errors.Is(err, unix.EPROTOTYPE):
		return fmt.Errorf("cannot tell whether the socket is in use: %w", err)
	}
	return errors.New("another program listens there: stop it, or choose another path")
}

// bind gives a socket its path. One too long for an address is reached through
// its folder's descriptor, under a short name first.
func bind(fd int, path string) error {
	if path[0] == '@' {
		path = "./" + path // not the abstract namespace
	}
	if len(path) <= maxAddress {
		return unix.Bind(fd, &unix.SockaddrUnix{Name: path})
	}
	dir, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(dir) }()
	short := "." + rand.Text()
	if err := unix.Bind(fd, &unix.SockaddrUnix{Name: fmt.Sprintf("/proc/self/fd/%d/%s", dir, short)}); err != nil {
		return err
	}
	// Unlike a rename, a link fails if the name has been taken meanwhile.
	return errors.Join(unix.Linkat(dir, short, dir, filepath.Base(path), 0), unix.Unlinkat(dir, short, 0))
}

// refuseNew makes senders fail, rather than queue what nobody will read.
func (e *endpoint) refuseNew() error {
	if e.inherited {
		return nil
	}
	raw, err := e.file.SyscallConn()
	if err != nil {
		return err
	}
	var shutdownErr error
	err = raw.Control(func(fd uintptr) { shutdownErr = unix.Shutdown(int(fd), unix.SHUT_RD) })
	return errors.Join(err, shutdownErr)
}

func (e *endpoint) close() error {
	var removeErr error
	if now, err := os.Lstat(e.path); err == nil && e.made != nil && os.SameFile(now, e.made) {
		removeErr = os.Remove(e.path)
	}
	return errors.Join(removeErr, e.file.Close())
}

func sameFile(a, b string) bool {
	first, err := os.Stat(a)
	if err != nil {
		return false
	}
	second, err := os.Stat(b)
	return err == nil && os.SameFile(first, second)
}

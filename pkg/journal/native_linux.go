package journal

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/pkg/events"
)

// nativeMaxDatagram is the most that is sent without a memfd. It fits the
// kernel's default send buffer of 208 KiB.
const nativeMaxDatagram = 128 << 10

// NativeSender writes entries to a socket that speaks the native protocol. Its
// methods block while the receiver's queue is full, and are safe for concurrent use.
type NativeSender struct {
	conn *net.UnixConn
	raw  syscall.RawConn
}

// DialNative connects to the socket at path, which may be of any length.
func DialNative(path string) (*NativeSender, error) {
	address := path
	if len(path) >= len(unix.RawSockaddrUnix{}.Path) {
		fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
		if err != nil {
			return nil, &os.PathError{Op: "connect to", Path: path, Err: err}
		}
		defer func() { _ = unix.Close(fd) }()
		address = "/proc/self/fd/" + strconv.Itoa(fd)
	}
	conn, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Name: address})
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return nil, &os.PathError{Op: "connect to", Path: path, Err: errno}
	} else if err != nil {
		return nil, err
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &NativeSender{conn: conn, raw: raw}, nil
}

// Send sends one entry.
func (s *NativeSender) Send(fields ...events.Field) error {
	datagram, err := AppendNative(nil, fields...)
	if err != nil {
		return err
	}
	return s.SendEncoded(datagram, nil)
}

// SendEncoded sends what AppendNative made, in a sealed memfd if it is large.
// With as, it is sent in another process's name, which takes privileges.
func (s *NativeSender) SendEncoded(datagram []byte, as *syscall.Ucred) error {
	var control []byte
	if as != nil {
		control = syscall.UnixCredentials(as)
	}
	if len(datagram) <= nativeMaxDatagram {
		if err := s.sendmsg(datagram, control); !errors.Is(err, unix.EMSGSIZE) && !errors.Is(err, unix.ENOBUFS) {
			return err
		}
	}
	fd, err := unix.MemfdCreate("journal-entry", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return os.NewSyscallError("memfd_create", err)
	}
	file := os.NewFile(uintptr(fd), "memfd")
	defer file.Close()
	if _, err := file.Write(datagram); err != nil {
		return err
	}
	if _, err := unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_WRITE|unix.F_SEAL_SEAL); err != nil {
		return os.NewSyscallError("seal memfd", err)
	}
	return s.sendmsg(nil, append(control, unix.UnixRights(fd)...))
}

func (s *NativeSender) sendmsg(data, control []byte) error {
	var sendErr error
	if err := s.raw.Write(func(fd uintptr) bool {
		_, sendErr = unix.SendmsgN(int(fd), data, control, nil, unix.MSG_NOSIGNAL)
		return !errors.Is(sendErr, unix.EAGAIN)
	}); err != nil {
		return err
	}
	return os.NewSyscallError("send", sendErr)
}

// SetDeadline makes sends that still block at t fail with os.ErrDeadlineExceeded.
func (s *NativeSender) SetDeadline(t time.Time) error { return s.conn.SetWriteDeadline(t) }

// Wait returns once no datagram sent so far is still queued. A receiver looks up
// a sender's name when it reads, so a process that exits sooner stays nameless.
func (s *NativeSender) Wait(ctx context.Context) error {
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
		var queued int
		var ioctlErr error
		err := s.raw.Control(func(fd uintptr) { queued, ioctlErr = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) })
		if err = errors.Join(err, ioctlErr); err != nil || queued == 0 {
			return err
		}
	}
}

// Close closes the socket. What is queued still reaches the receiver.
func (s *NativeSender) Close() error { return s.conn.Close() }

// ReadNativeFile returns the entries, still encoded, in a file that came with an
// empty datagram. It refuses all but a regular file of at most limit bytes, the
// latter with ErrNativeTooLarge. It uses buffer's memory if that is enough, and
// neither closes fd nor moves its offset.
func ReadNativeFile(fd, limit int, buffer []byte) ([]byte, error) {
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return nil, os.NewSyscallError("stat passed file", err)
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFREG {
		return nil, errors.New("the passed descriptor is not a regular file")
	}
	if stat.Size > int64(limit) {
		return nil, fmt.Errorf("%w: the passed file has %d bytes, over the limit of %d", ErrNativeTooLarge, stat.Size, limit)
	}
	// The sender may still shrink the file, so it is read and not mapped.
	content := slices.Grow(buffer[:0], int(stat.Size))[:stat.Size]
	for filled := 0; filled < len(content); {
		switch n, err := unix.Pread(fd, content[filled:], int64(filled)); {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return nil, os.NewSyscallError("read passed file", err)
		case n == 0:
			return nil, fmt.Errorf("read passed file: %w", io.ErrUnexpectedEOF)
		default:
			filled += n
		}
	}
	return content, nil
}

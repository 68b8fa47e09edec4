package workload

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// bunch is how many datagrams one system call sends.
	bunch = 256
	// sendBuffer is what libsystemd asks for.
	sendBuffer = 8 << 20
	// blockTime is how long a full queue can keep Send from noticing its context's end.
	blockTime = 100 * time.Millisecond
)

// mmsghdr is the structure of sendmmsg(2).
type mmsghdr struct {
	header unix.Msghdr
	_      uint32
}

// Send sends datagrams to the socket at path as fast as it takes them, and
// returns how many it took. After an error, go on from there with another call.
func Send(ctx context.Context, path string, datagrams [][]byte) (int, error) {
	return SendAt(ctx, path, datagrams, 0)
}

// SendAt is Send at a steady number a second, or with no limit if that is 0.
func SendAt(ctx context.Context, path string, datagrams [][]byte, perSecond int) (sent int, err error) {
	fd, err := connect(path)
	if err != nil {
		return 0, fmt.Errorf("connect to %s: %w", path, err)
	}
	defer func() { _ = unix.Close(fd) }()
	headers, vectors := make([]mmsghdr, bunch), make([]unix.Iovec, bunch)
	for start := time.Now(); sent < len(datagrams); {
		if err := ctx.Err(); err != nil {
			return sent, err
		}
		count := min(bunch, len(datagrams)-sent)
		if perSecond > 0 {
			count = min(count, 1+int(time.Since(start).Seconds()*float64(perSecond))-sent)
		}
		if count <= 0 {
			time.Sleep(time.Millisecond)
			continue
		}
		for i, datagram := range datagrams[sent : sent+count] {
			vectors[i].Base = unsafe.SliceData(datagram)
			vectors[i].SetLen(len(datagram))
			headers[i].header.Iov = &vectors[i]
			headers[i].header.SetIovlen(1)
		}
		n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&headers[0])), uintptr(count), unix.MSG_NOSIGNAL, 0, 0)
		if errno == 0 {
			sent += int(n)
		} else if errno != unix.EAGAIN && errno != unix.EINTR {
			return sent, fmt.Errorf("send to %s: %w", path, errno)
		}
	}
	return sent, nil
}

// connect returns a blocking socket, which the kernel wakes more cheaply than Go's poller does.
func connect(path string) (int, error) {
	// Through a descriptor, the path may be of any length.
	place, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer func() { _ = unix.Close(place) }()
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	timeout := unix.NsecToTimeval(int64(blockTime))
	if err := errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, sendBuffer),
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &timeout),
		unix.Connect(fd, &unix.SockaddrUnix{Name: "/proc/self/fd/" + strconv.Itoa(place)}),
	); err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

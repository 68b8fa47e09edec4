package socket

import (
	"fmt"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// slots is how many datagrams one system call takes.
	slots = 16
	// maxDatagram is above the 4 MiB and a little that Linux carries with 4 KiB
	// pages.
	maxDatagram = 8 << 20
	// keptOfSlot is how much of a slot stays resident after a large datagram.
	keptOfSlot = 64 << 10
	// controlSize holds credentials, a time, a security label and the 253
	// descriptors of the kernel's SCM_MAX_FD.
	controlSize = 2048
	// overflowID is the user id in a datagram that was queued without credentials.
	overflowID = 65534
)

// datagram is valid until the next receive.
type datagram struct {
	data string
	// time is when the kernel queued it, in nanoseconds since the Unix epoch.
	time int64
	// from has a process id of 0 for a sender outside our PID namespace.
	from      syscall.Ucred
	anonymous bool
	truncated bool
	// files are open, and the reader's to close.
	files []int
}

// mmsghdr is the structure of recvmmsg(2).
type mmsghdr struct {
	header unix.Msghdr
	size   uint32
}

// receiver reads datagrams in bunches, without allocating.
type receiver struct {
	raw       syscall.RawConn
	memory    []byte
	headers   [slots]mmsghdr
	vectors   [slots]unix.Iovec
	controls  [slots][controlSize / 8]uint64
	datagrams [slots]datagram

	// The arguments and results of call, which is bound once to save a closure.
	wanted, count int
	errno         syscall.Errno
	call          func(fd uintptr) bool
}

func newReceiver(file *os.File) (*receiver, error) {
	raw, err := file.SyscallConn()
	if err != nil {
		return nil, err
	}
	memory, err := reserve(slots * maxDatagram)
	if err != nil {
		return nil, fmt.Errorf("reserve receive buffers: %w", err)
	}
	r := &receiver{raw: raw, memory: memory}
	r.call = r.recvmmsg
	for i := range slots {
		r.vectors[i].Base = &memory[i*maxDatagram]
		r.vectors[i].SetLen(maxDatagram)
		header := &r.headers[i].header
		header.Iov, header.Control = &r.vectors[i], (*byte)(unsafe.Pointer(&r.controls[i]))
		header.SetIovlen(1)
		header.SetControllen(controlSize)
	}
	return r, nil
}

// reserve returns address space, of which only what is written becomes resident.
func reserve(size int) ([]byte, error) {
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err == nil {
		// A huge page would make the first byte cost 2 MiB.
		_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE)
	}
	return memory, err
}

func (r *receiver) release() { _ = unix.Munmap(r.memory) }

// receive returns the next datagrams. With wait, it blocks until there is one or
// the file's read deadline passes.
func (r *receiver) receive(wait bool) ([]datagram, error) {
	r.recycle()
	var err error
	if wait {
		err = r.raw.Read(r.call)
	} else {
		err = r.raw.Control(func(fd uintptr) { r.recvmmsg(fd) })
	}
	if err != nil {
		return nil, err
	}
	if r.errno != 0 && r.errno != unix.EAGAIN {
		return nil, os.NewSyscallError("recvmmsg", r.errno)
	}
	for i := range r.count {
		r.unpack(i)
	}
	return r.datagrams[:r.count], nil
}

// recycle readies the slots that were used. While datagrams are large, they are
// taken one at a time, and their memory goes back to the kernel.
func (r *receiver) recycle() {
	r.wanted = slots
	for i := range r.count {
		r.headers[i].header.SetControllen(controlSize)
		if r.headers[i].size > keptOfSlot {
			_ = unix.Madvise(r.memory[i*maxDatagram+keptOfSlot:(i+1)*maxDatagram], unix.MADV_DONTNEED)
			r.wanted = 1
		}
	}
	r.count = 0
}

func (r *receiver) recvmmsg(fd uintptr) bool {
	// The call does not block, so the scheduler need not hear of it.
	count, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&r.headers)), uintptr(r.wanted),
		unix.MSG_DONTWAIT|unix.MSG_CMSG_CLOEXEC, 0, 0)
	if r.errno = errno; errno == 0 {
		r.count = int(count)
	}
	return errno != unix.EAGAIN
}

func (r *receiver) unpack(slot int) {
	header, d := &r.headers[slot].header, &r.datagrams[slot]
	*d = datagram{
		data:      unsafe.String(r.vectors[slot].Base, r.headers[slot].size),
		anonymous: true,
		truncated: header.Flags&(unix.MSG_TRUNC|unix.MSG_CTRUNC) != 0,
		files:     d.files[:0],
	}
	for control := unsafe.Slice(header.Control, header.Controllen); len(control) >= unix.SizeofCmsghdr; {
		message := (*unix.Cmsghdr)(unsafe.Pointer(&control[0]))
		body := control[unix.CmsgLen(0):message.Len]
		control = control[min(unix.CmsgSpace(len(body)), len(control)):]
		switch content := unsafe.Pointer(unsafe.SliceData(body)); {
		case message.Level != unix.SOL_SOCKET:
		case message.Type == unix.SCM_CREDENTIALS && len(body) >= unix.SizeofUcred:
			d.from = *(*syscall.Ucred)(content)
			d.anonymous = d.from.Pid == 0 && d.from.Uid == overflowID
		case message.Type == unix.SCM_TIMESTAMPNS && len(body) >= int(unsafe.Sizeof(unix.Timespec{})):
			d.time = (*unix.Timespec)(content).Nano()
		case message.Type == unix.SCM_RIGHTS:
			for _, fd := range unsafe.Slice((*int32)(content), len(body)/4) {
				d.files = append(d.files, int(fd))
			}
		case message.Type == unix.SCM_PIDFD && len(body) >= 4:
			// A socket unit may have asked for it.
			_ = unix.Close(int(*(*int32)(content)))
		}
	}
	if d.time <= 0 {
		d.time = time.Now().UnixNano()
	}
}

package socket

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/testenv/sourcetest"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

// TestMain lets the test binary play other processes, chosen by TEST_ROLE.
func TestMain(m *testing.M) {
	var err error
	switch os.Getenv("TEST_ROLE") {
	case "sender":
		err = playSender()
	case "collector":
		err = playCollector()
	default:
		os.Exit(m.Run())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// playSender sends each line of input as a message to each socket of
// TEST_SOCKETS and says so, or, given "exec", starts anew with other arguments.
func playSender() error {
	if os.Args[0] == "after" {
		fmt.Println("started")
	}
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		if input.Text() == "exec" {
			return syscall.Exec("/proc/self/exe", []string{"after", "exec"}, os.Environ())
		}
		for _, path := range filepath.SplitList(os.Getenv("TEST_SOCKETS")) {
			if err := sendMessage(path, input.Text()); err != nil {
				return err
			}
		}
		fmt.Println("sent")
	}
	return nil
}

// playCollector prints the first entry that it gets, and stops.
func playCollector() error {
	l, err := Listen(Options{Forward: os.Getenv("TEST_FORWARD")})
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	return l.Run(ctx, &sourcetest.Sink{Before: func(d source.Delivery) error {
		for _, entry := range d.Entries {
			fmt.Printf("%s %s uid=%s\n", filepath.Base(l.Path()), sourcetest.Value(entry, "MESSAGE"), sourcetest.Value(entry, "_UID"))
		}
		stop()
		return nil
	}})
}

func sendMessage(path, message string) error {
	sender, err := journal.DialNative(path)
	if err != nil {
		return err
	}
	return errors.Join(sender.Send(events.Field{Name: "MESSAGE", Value: message}), sender.Close())
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// collector is a listener with a sink.
type collector struct {
	*Listener
	*sourcetest.Sink
	stop func()
}

func listen(t testing.TB, options Options) *collector {
	t.Helper()
	if options.Path == "" {
		options.Path = filepath.Join(t.TempDir(), "s")
	}
	l, err := Listen(options)
	must(t, err)
	t.Cleanup(func() { must(t, l.Close()) })
	return &collector{Listener: l, Sink: new(sourcetest.Sink)}
}

func (c *collector) run(t testing.TB) *collector {
	c.stop = sourcetest.Background(t, func(ctx context.Context) error { return c.Run(ctx, c.Sink) })
	return c
}

func (c *collector) refused() (count uint64) {
	for _, loss := range c.Losses() {
		count += loss.Count
	}
	return count
}

// wire is a blocking socket that sends any bytes and descriptors.
type wire int

func connect(t testing.TB, path string) wire {
	t.Helper()
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 8<<20) != nil {
		must(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, 8<<20))
	}
	must(t, unix.Connect(fd, &unix.SockaddrUnix{Name: path}))
	return wire(fd)
}

func (w wire) sendAs(t testing.TB, as *unix.Ucred, data string, files ...*os.File) {
	t.Helper()
	var control []byte
	if as != nil {
		control = unix.UnixCredentials(as)
	}
	var fds []int
	for _, file := range files {
		fds = append(fds, int(file.Fd()))
	}
	if fds != nil {
		control = append(control, unix.UnixRights(fds...)...)
	}
	var err error = unix.EINTR
	for errors.Is(err, unix.EINTR) {
		err = unix.Sendmsg(int(w), []byte(data), control, nil, unix.MSG_NOSIGNAL)
	}
	must(t, err)
}

func (w wire) send(t testing.TB, data string, files ...*os.File) {
	t.Helper()
	w.sendAs(t, nil, data, files...)
}

func memfd(t testing.TB, content string, seals int) *os.File {
	t.Helper()
	fd, err := unix.MemfdCreate("test", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	must(t, err)
	file := filled(t, os.NewFile(uintptr(fd), "memfd"), content)
	_, err = unix.FcntlInt(file.Fd(), unix.F_ADD_SEALS, seals)
	must(t, err)
	return file
}

func tempFile(t testing.TB, dir, content string) *os.File {
	t.Helper()
	file, err := os.CreateTemp(dir, "entry")
	must(t, err)
	must(t, os.Remove(file.Name()))
	return filled(t, file, content)
}

func filled(t testing.TB, file *os.File, content string) *os.File {
	t.Helper()
	t.Cleanup(func() { _ = file.Close() })
	_, err := file.WriteString(content)
	must(t, err)
	return file
}

// sized is a field in the binary form, with a length that need not be true.
func sized(name string, length uint64, value string) string {
	return name + "\n" + string(binary.LittleEndian.AppendUint64(nil, length)) + value + "\n"
}

// child is a process that plays the sender.
type child struct {
	*exec.Cmd
	input  io.WriteCloser
	output *bufio.Reader
}

func startSender(t testing.TB, sockets []string, args ...string) *child {
	t.Helper()
	self, err := os.Executable()
	must(t, err)
	c := &child{Cmd: exec.Command(self, args...)}
	c.Env, c.Stderr = append(os.Environ(), "TEST_ROLE=sender", "TEST_SOCKETS="+strings.Join(sockets, ":")), os.Stderr
	c.input, err = c.StdinPipe()
	must(t, err)
	output, err := c.StdoutPipe()
	must(t, err)
	c.output = bufio.NewReader(output)
	must(t, c.Start())
	t.Cleanup(c.exit)
	return c
}

// do gives the child a line, and waits for its answer.
func (c *child) do(t testing.TB, line string) {
	t.Helper()
	_, err := fmt.Fprintln(c.input, line)
	must(t, err)
	_, err = c.output.ReadString('\n')
	must(t, err)
}

func (c *child) exit() {
	_ = c.input.Close()
	_ = c.Wait()
}

package journal_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

func ExampleDialNative() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	// A program would dial journal.NativeSocket.
	path := filepath.Join(dir, "socket")
	receiver, err := net.ListenPacket("unixgram", path)
	if err != nil {
		log.Fatal(err)
	}
	defer receiver.Close()

	sender, err := journal.DialNative(path)
	if err != nil {
		log.Fatal(err)
	}
	defer sender.Close()
	if err := sender.Send(events.Field{Name: "MESSAGE", Value: "hello"}); err != nil {
		log.Fatal(err)
	}

	datagram := make([]byte, 100)
	size, _, _ := receiver.ReadFrom(datagram)
	fmt.Printf("%q\n", datagram[:size])
	// Output: "MESSAGE=hello\n"
}

func nativeDial(t *testing.T, path string) *journal.NativeSender {
	t.Helper()
	sender, err := journal.DialNative(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = sender.Close() })
	return sender
}

func TestJournaldTakesNativeEntriesOfAnySize(t *testing.T) {
	j := journald.Start(t, journald.Options{})
	sender := nativeDial(t, j.Socket)
	var want strings.Builder
	for _, message := range []string{"plain", "two\nlines", strings.Repeat("a", 100<<10), strings.Repeat("large\n", 1<<20) + "end"} {
		if err := sender.Send(events.Field{Name: "MESSAGE", Value: message}, events.Field{Name: "TEST", Value: "1"}); err != nil {
			t.Fatal(err)
		}
		want.WriteString(message + "\n")
	}
	j.Sync()
	if got := j.Journalctl("-o", "cat", "--all", "TEST=1"); string(got) != want.String() {
		t.Errorf("journalctl shows %d bytes, want %d: %.80q", len(got), want.Len(), got)
	}
}

func TestNativeSenderWaitsForItsReceiver(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	receiver, err := net.ListenPacket("unixgram", path)
	if err != nil {
		t.Fatal(err)
	}
	defer receiver.Close()
	sender, queued := nativeDial(t, path), -1
	for ; err == nil; queued++ {
		err = errors.Join(sender.SetDeadline(time.Now().Add(50*time.Millisecond)), sender.Send(events.Field{Name: "A"}))
		if queued < 0 && errors.Is(err, os.ErrDeadlineExceeded) {
			queued, err = queued-1, nil // a slow machine, not a full queue
		}
	}
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("on a full queue: %v", err)
	}
	brief, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if err := sender.Wait(brief); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("Wait with %d queued: %v", queued, err)
	}
	for range queued {
		if _, _, err := receiver.ReadFrom(make([]byte, 8)); err != nil {
			t.Fatal(err)
		}
	}
	if err := sender.Wait(t.Context()); err != nil {
		t.Fatal(err)
	}
}

func TestReadNativeFile(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "entry"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if _, err := file.WriteString("A=1\n"); err != nil {
		t.Fatal(err)
	}
	if content, err := journal.ReadNativeFile(int(file.Fd()), 4, nil); err != nil || string(content) != "A=1\n" {
		t.Errorf("read %q, %v", content, err)
	}
	if _, err := journal.ReadNativeFile(int(file.Fd()), 3, nil); !errors.Is(err, journal.ErrNativeTooLarge) {
		t.Errorf("over the limit: %v", err)
	}
}

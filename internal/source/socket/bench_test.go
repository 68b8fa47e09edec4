package socket

import (
	"context"
	"runtime"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/workload"
)

// counter is a sink that only counts, and calls done at its goal.
type counter struct {
	entries, deliveries, goal int
	done                      func()
}

func (c *counter) Position(string) []byte { return nil }

func (c *counter) Take(_ context.Context, delivery source.Delivery) error {
	c.deliveries++
	if c.entries += len(delivery.Entries); c.entries == c.goal {
		c.done()
	}
	return nil
}

func TestIntakeAllocatesNothing(t *testing.T) {
	c, sink := listen(t, Options{}), new(counter)
	receiver, err := newReceiver(c.endpoint.file)
	must(t, err)
	defer receiver.release()
	in := newIntake(t.Context(), sink, c.Listener)
	defer in.release()
	w, datagrams := connect(t, c.Path()), workload.Datagrams(workload.Varied(1), 500)
	next := 0
	allocations := testing.AllocsPerRun(len(datagrams)-1, func() {
		_, err := unix.Write(int(w), datagrams[next])
		must(t, err)
		next++
		received, err := receiver.receive(true)
		must(t, err)
		must(t, in.take(received))
	})
	if allocations > 0 || sink.entries != len(datagrams) {
		t.Errorf("%v allocations for each of %d entries", allocations, sink.entries)
	}
}

var workloads = map[string]workload.Entries{"fez": workload.Fez(1), "varied": workload.Varied(1)}

func threadSeconds(b *testing.B) float64 {
	var usage unix.Rusage
	must(b, unix.Getrusage(unix.RUSAGE_THREAD, &usage))
	return float64(usage.Utime.Nano()+usage.Stime.Nano()) / 1e9
}

// BenchmarkIntake measures all that follows the system call.
func BenchmarkIntake(b *testing.B) {
	for name, entries := range workloads {
		b.Run(name, func(b *testing.B) {
			in := newIntake(b.Context(), new(counter), listen(b, Options{}).Listener)
			defer in.release()
			var datagrams []datagram
			for _, data := range workload.Datagrams(entries, 256*slots) {
				datagrams = append(datagrams, datagram{data: string(data), time: 1 << 61, from: syscall.Ucred{Pid: int32(unix.Getpid())}})
			}
			// The sender is looked at once, as for a long queue.
			in.senders.describe(&datagrams[0])
			known := in.senders.known[datagrams[0].from]
			known.checked, known.seen = 1<<61, 1<<61
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			b.ReportAllocs()
			b.ResetTimer()
			before := threadSeconds(b)
			for i := 0; i < b.N; i += slots {
				if err := in.take(datagrams[i%len(datagrams):][:slots]); err != nil {
					b.Fatal(err)
				}
			}
			after := threadSeconds(b)
			b.ReportMetric(float64(b.N)/(after-before), "events/cpu-s")
		})
	}
}

// BenchmarkSocket measures from a sender to the sink. Its CPU time is the whole
// process's less the sender's, so it includes the kernel's share and the waking up.
func BenchmarkSocket(b *testing.B) {
	for name, entries := range workloads {
		b.Run(name, func(b *testing.B) {
			c, datagrams := listen(b, Options{}), workload.Datagrams(entries, 4096)
			ctx, cancel := context.WithCancel(b.Context())
			defer cancel()
			sink, done := &counter{goal: b.N, done: cancel}, make(chan error)
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			receiving := func() float64 {
				var usage unix.Rusage
				must(b, unix.Getrusage(unix.RUSAGE_SELF, &usage))
				sending := threadSeconds(b)
				return float64(usage.Utime.Nano()+usage.Stime.Nano())/1e9 - sending
			}
			b.ResetTimer()
			before := receiving()
			go func() { done <- c.Run(ctx, sink) }()
			for left := b.N; left > 0; left -= len(datagrams) {
				_, err := workload.Send(b.Context(), c.Path(), datagrams[:min(left, len(datagrams))])
				must(b, err)
			}
			must(b, <-done)
			b.ReportMetric(float64(b.N)/(receiving()-before), "events/cpu-s")
			b.ReportMetric(float64(b.N)/float64(sink.deliveries), "events/delivery")
		})
	}
}

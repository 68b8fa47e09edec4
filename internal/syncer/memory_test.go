package syncer

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/internal/workload"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/logsync"
)

const (
	million      = 1_000_000
	memoryGoalMB = 128
)

// process runs the syncer as a program, so that its memory can be told from the
// broker's. Its stop reports the peak and the CPU time under name.
func process(b *testing.B, program, name string, r *rig.Rig, variables ...string) (s *station, stop func()) {
	listener := loopback(b)
	address := listener.Addr().String()
	rig.Must(b, listener.Close())
	cmd := exec.CommandContext(b.Context(), program)
	cmd.Env = append([]string{
		"AUDITLINE_HTTP_ADDR=" + address, "AUDITLINE_TOKEN=" + testToken, "AUDITLINE_ARCHIVE_DIR=" + r.ArchiveDir,
		"AUDITLINE_NATS_URL=" + string(r.Settings.NATSURL), "AUDITLINE_NATS_USER=" + r.Settings.NATSUser,
		"AUDITLINE_NATS_PASSWORD=" + string(r.Settings.NATSPassword), "AUDITLINE_LOG_LEVEL=warn",
	}, variables...)
	cmd.Stderr = b.Output()
	rig.Must(b, cmd.Start())
	s = &station{Rig: r, t: b, address: "http://" + address, token: testToken, client: new(http.Client)}
	p := s.dial("")
	testenv.Eventually(b, func() error { _, err := p.List(b.Context()); return err })
	return s, func() {
		// A child's own rusage starts from its parent's peak, so the peak is read from /proc.
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid))
		rig.Must(b, err)
		_, peak, _ := strings.Cut(string(status), "VmHWM:")
		kib, err := strconv.ParseFloat(strings.Fields(peak)[0], 64)
		rig.Must(b, err)
		rig.Must(b, cmd.Process.Signal(syscall.SIGTERM))
		rig.Must(b, cmd.Wait())
		b.ReportMetric(kib/1024, name+"-peak-MiB")
		b.ReportMetric(million/(cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime()).Seconds(), name+"-events/cpu-s")
		if kib/1024 >= memoryGoalMB {
			b.Errorf("the %s took %.0f MiB, and the goal is under %d", name, kib/1024, memoryGoalMB)
		}
	}
}

func BenchmarkMillionEvents(b *testing.B) {
	program := filepath.Join(b.TempDir(), "syncer")
	if output, err := exec.Command("go", "build", "-o", program, filepath.Join(testenv.Root(), "cmd", "syncer")).CombinedOutput(); err != nil {
		b.Fatalf("%v: %s", err, output)
	}
	origin := rig.Start(b)
	var list []events.Event
	count := 0
	for fields := range workload.Fez(1) {
		event := events.Event{Time: time.Now().UnixNano(), Type: events.TypeFez, Actor: "deploy", Action: "restart", Fields: append([]events.Field(nil), fields...)}
		events.SortFields(event.Fields)
		if list, count = append(list, event), count+1; len(list) == 2000 {
			origin.Collect(b, edgeLog, list...)
			list = list[:0]
		}
		// Half comes from the archive, and half from the stream.
		if count == million/2 {
			origin.Trim(b)
		} else if count == million {
			break
		}
	}

	b.Run("lines", func(b *testing.B) {
		for b.Loop() {
			from, stopSender := process(b, program, "sender", origin)
			to, stopReceiver := process(b, program, "receiver", rig.Start(b))
			rig.Must(b, to.dial("").Send(b.Context(), func(send func(*events.Event) error) error {
				for event, err := range from.dial("").Receive(b.Context(), logsync.Selection{Seqs: allSeqs}) {
					if err == nil {
						err = send(&event)
					}
					if err != nil {
						return err
					}
				}
				return nil
			}))
			to.get("query", "edge,7,1-1000000\n")
			stopSender()
			stopReceiver()
		}
	})
	b.Run("lossless", func(b *testing.B) {
		for b.Loop() {
			from, stopSender := process(b, program, "sender", origin)
			to, stopReceiver := process(b, program, "receiver", rig.Start(b), "AUDITLINE_PEERS="+from.address+" pull", "AUDITLINE_PEER_TOKEN="+testToken)
			testenv.Eventually(b, func() error { return to.sameAs(from, edgeLog) })
			stopReceiver()
			stopSender()
		}
	})
}

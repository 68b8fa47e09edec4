package main

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/chainer"
	"github.com/auditline/auditline/internal/status"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/pkg/events"
)

// watchedRig starts a site without exporters, and points commands at it.
func watchedRig(t *testing.T) *rig.Rig {
	r := rig.Start(t, func(s *chainer.Settings) { s.Sinks = nil })
	t.Setenv("AUDITLINE_DIR", "")
	t.Setenv("AUDITLINE_NATS_URL", string(r.Settings.NATSURL))
	t.Setenv("AUDITLINE_NATS_USER", r.Settings.NATSUser)
	t.Setenv("AUDITLINE_NATS_PASSWORD", string(r.Settings.NATSPassword))
	return r
}

func TestStatusShowsAGapUntilItIsFilled(t *testing.T) {
	r, log := watchedRig(t), events.Log{Host: "edge", ID: 7}
	push := func(seq uint64) {
		batch, err := events.NewBatch(log, []events.Event{{Host: log.Host, LogID: log.ID, Seq: seq, Time: 1}})
		rig.Must(t, err)
		_, err = r.Bus.Submit(t.Context(), bus.Submission{Kind: chain.Pushed, Batch: batch})
		rig.Must(t, err)
	}
	expect := func(exit int, text string, args ...string) (out string) {
		t.Helper()
		testenv.Eventually(t, func() error {
			var complaints string
			var got int
			if out, complaints, got = runOnInput(t, append([]string{"status"}, args...)...); got != exit || !strings.Contains(out, text) {
				return fmt.Errorf("exit %d, want %d and %q:\n%s%s", got, exit, text, out, complaints)
			}
			return nil
		})
		return out
	}
	push(1)
	push(3)
	expect(exitFinding, "1 missing, first in log 7: 2\n")
	expect(0, "pushed (ignored)", "--ignore-host", "ed*")
	push(2)
	var found status.Status
	rig.Must(t, json.Unmarshal([]byte(expect(0, `"signed":true,"pending_logs":0`, "--json")), &found))
	if found.Hosts[0].Events != 3 || len(found.Sinks[0].Replicas[0].Partitions) != 4 || found.Sinks[1].State != status.SinkUnused || found.Checkpoint.Last.IsZero() {
		t.Errorf("got %+v", found)
	}
	r.First.Stop()
	expect(exitFinding, "no chainer is working")
}

func TestStatusAndTailSayWhyTheyCannotStart(t *testing.T) {
	for command, want := range map[string]string{
		"status": "up is not running", "status --max-lag 0": "above zero",
		"tail": "up is not running", "tail --filter (a=": "--filter", "tail --since -1s": "negative",
	} {
		out, complaints, exit := runOnInput(t, append(strings.Fields(command), "--dir", t.TempDir())...)
		if exit != exitTrouble || out != "" || !strings.Contains(complaints, want) {
			t.Errorf("%s: exit %d, %q, %q", command, exit, out, complaints)
		}
	}
}

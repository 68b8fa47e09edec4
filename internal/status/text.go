package status

import (
	"bytes"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/auditline/auditline/internal/escape"
)

const (
	// DefaultHostRows keeps a large fleet's status on one screen.
	DefaultHostRows = 20
	// maxCell keeps one long name from widening every row. The JSON form has it whole.
	maxCell = 64
	none    = "-"
)

// Text returns the status for people, with up to hostRows hosts. It is safe on a terminal.
func (s *Status) Text(hostRows int) []byte {
	var out bytes.Buffer
	if s.OK {
		out.WriteString("Everything is arriving.\n")
	} else {
		fmt.Fprintf(&out, "Not everything is arriving: %s.\n", count(len(s.Problems), "problem"))
	}
	for _, problem := range s.Problems {
		fmt.Fprintf(&out, "  problem: %s\n", escape.Terminal(problem.Text))
	}
	for _, warning := range s.Warnings {
		fmt.Fprintf(&out, "  warning: %s\n", escape.Terminal(warning.Text))
	}
	writeTable(&out, s.stageRows())
	writeTable(&out, s.sinkRows())
	writeTable(&out, s.streamRows())
	fmt.Fprintf(&out, "\nLast checkpoint: %s\nHosts: %s\n", s.checkpointText(), s.hostTotals())
	if shown := min(hostRows, len(s.Hosts)); shown > 0 {
		writeTable(&out, s.hostRows(s.Hosts[:shown]))
	}
	if len(s.Hosts) > hostRows {
		fmt.Fprintf(&out, "and %d more, which --all lists\n", len(s.Hosts)-hostRows)
	}
	return out.Bytes()
}

func writeTable(out *bytes.Buffer, rows [][]string) {
	out.WriteByte('\n')
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i, cell := range row {
			row[i] = escape.Terminal(cell)
			if runes := []rune(row[i]); len(runes) > maxCell && i < len(row)-1 {
				row[i] = string(runes[:maxCell-1]) + "…"
			}
		}
		fmt.Fprintln(table, strings.Join(row, "\t"))
	}
	_ = table.Flush() // A buffer takes every write.
}

func (s *Status) stageRows() [][]string {
	rows := [][]string{{"STAGE", "REPLICA", "VERSION", "UP", "STATE"}}
	for _, stage := range s.Stages {
		if len(stage.Replicas) == 0 {
			rows = append(rows, []string{stage.Name, none, none, none, "not running"})
		}
		for _, replica := range stage.Replicas {
			state := "ready"
			if !replica.Ready {
				state = "not ready: " + replica.Reason
			}
			rows = append(rows, []string{stage.Name, replica.Name, replica.Version, replica.Uptime.String(), state})
		}
	}
	return rows
}

func (s *Status) sinkRows() [][]string {
	rows := [][]string{{"SINK", "STATE", "LAG", "REPLICAS"}}
	for _, sink := range s.Sinks {
		lag, shares := sink.Lag.String(), []string{}
		if sink.State == SinkUnused {
			lag = none
		}
		for _, share := range sink.Replicas {
			shares = append(shares, fmt.Sprintf("%s (%s)", share.Name, count(len(share.Partitions), "partition")))
		}
		if len(shares) == 0 {
			shares = append(shares, none)
		}
		rows = append(rows, []string{sink.Name, string(sink.State), lag, strings.Join(shares, ", ")})
	}
	return rows
}

func (s *Status) streamRows() [][]string {
	rows := [][]string{{"STREAM", "MESSAGES", "FULL"}}
	for _, stream := range s.Streams {
		full := fmt.Sprintf("%.0f%% of %d MiB", 100*stream.used(), (stream.Limit+1<<19)>>20)
		if stream.Lag > 0 {
			full += fmt.Sprintf("; the oldest has waited %v", stream.Lag)
		}
		rows = append(rows, []string{stream.Name, fmt.Sprint(stream.Messages), full})
	}
	return rows
}

func (s *Status) ago(t time.Time) string {
	if t.IsZero() {
		return none
	}
	return brief(s.Time.Sub(t)) + " ago"
}

func (s *Status) checkpointText() string {
	c := s.Checkpoint
	if c.Last.IsZero() {
		return "none yet"
	}
	signed, pending := "signed", ""
	if !c.Signed {
		signed = "NOT SIGNED"
	}
	if c.Pending > 0 {
		pending = fmt.Sprintf("; %s grew since", count(c.Pending, "log"))
	}
	return fmt.Sprintf("%s, up to %s (%s)%s", signed, c.Last.Format(time.RFC3339), s.ago(c.Last), pending)
}

func (s *Status) hostTotals() string {
	if len(s.Hosts) == 0 {
		return "none yet"
	}
	var order []HostState
	totals := map[HostState]int{}
	for _, host := range s.Hosts {
		if totals[host.State]++; totals[host.State] == 1 {
			order = append(order, host.State)
		}
	}
	parts := make([]string, len(order))
	for i, state := range order {
		parts[i] = fmt.Sprintf("%d %s", totals[state], state)
	}
	return strings.Join(parts, ", ")
}

func (s *Status) hostRows(hosts []Host) [][]string {
	rows := [][]string{{"HOST", "STATE", "HEARD", "LAST EVENT", "EVENTS", "UNCHAINED", "GAPS"}}
	for _, host := range hosts {
		state := string(host.State)
		if host.Ignored {
			state += " (ignored)"
		}
		rows = append(rows, []string{
			host.Name, state, s.ago(host.LastHeard), s.ago(host.LastEvent), fmt.Sprint(host.Events), fmt.Sprint(host.Unchained), host.gapText(),
		})
	}
	return rows
}

func (h Host) gapText() string {
	for _, log := range h.Logs {
		if log.Missing > 0 {
			return fmt.Sprintf("%d missing, first in log %d: %s", h.missing(), log.ID, log.Gaps)
		}
	}
	return none
}

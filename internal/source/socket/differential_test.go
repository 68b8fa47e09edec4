package socket

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/internal/testenv/sourcetest"
	"github.com/auditline/auditline/internal/workload"
	"github.com/auditline/auditline/pkg/events"
)

// exported returns the entries that journald has from sockets, read with
// journalctl and a parser that shares nothing with the one under test.
func exported(j *journald.Journald, matches ...string) []source.Entry {
	j.Sync()
	var entries []source.Entry
	var fields []events.Field
	for rest := j.Journalctl(append([]string{"-o", "export", "--all", "_TRANSPORT=journal"}, matches...)...); len(rest) > 0; {
		var line []byte
		line, rest, _ = bytes.Cut(rest, []byte("\n"))
		name, value, text := bytes.Cut(line, []byte("="))
		if len(line) == 0 {
			entries, fields = append(entries, source.Entry{Fields: fields}), nil
			continue
		} else if !text {
			size := binary.LittleEndian.Uint64(rest)
			value, rest = rest[8:8+size], rest[8+size+1:]
		}
		fields = append(fields, events.Field{Name: string(name), Value: string(value)})
	}
	return entries
}

// byCase prints what senders gave, and groups it by the entries that announce a case.
func byCase(entries []source.Entry) map[string]string {
	cases, name := map[string]string{}, ""
	for _, entry := range entries {
		if announced := sourcetest.Value(entry, "TEST_CASE"); announced != "" {
			name = announced
		}
		fields := slices.DeleteFunc(slices.Clone(entry.Fields), func(f events.Field) bool {
			return f.Name[0] == '_' && f.Name != "_UID" && f.Name != "_GID" && f.Name != "_PID"
		})
		// A journal file does not keep the order of repeated names.
		slices.SortFunc(fields, func(a, b events.Field) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Value, b.Value)) })
		cases[name] += fmt.Sprintf("%q\n", fields)
	}
	return cases
}

// comparison sends the same to journald and to the collector.
type comparison struct {
	*testing.T
	journald  *journald.Journald
	collector *collector
	wires     []wire
	cases     []string
}

func compare(t *testing.T) *comparison {
	j, c := journald.Start(t, journald.Options{}), listen(t, Options{}).run(t)
	return &comparison{T: t, journald: j, collector: c, wires: []wire{connect(t, j.Socket), connect(t, c.Path())}}
}

func (c *comparison) send(as *unix.Ucred, data string, files ...*os.File) {
	for _, w := range c.wires {
		w.send(c.T, fmt.Sprintf("TEST_CASE=%d\n", len(c.cases)))
		w.sendAs(c.T, as, data, files...)
	}
	c.cases = append(c.cases, data)
}

// check returns how many cases gave no entry.
func (c *comparison) check() (empty int) {
	c.collector.stop()
	got, want := byCase(c.collector.Entries()), byCase(exported(c.journald))
	if len(want) != len(c.cases) {
		c.Fatalf("journald has %d of %d cases", len(want), len(c.cases))
	}
	for i, data := range c.cases {
		name := fmt.Sprint(i)
		if got[name] != want[name] {
			c.Fatalf("case %d, %.500q\nwe keep:\n%.900s\njournald keeps:\n%.900s", i, data, got[name], want[name])
		}
		if strings.Count(want[name], "\n") == 1 {
			empty++
		}
	}
	if refused := c.collector.refused(); refused < uint64(empty) {
		c.Errorf("%d datagrams gave nothing, and only %d are reported as lost", empty, refused)
	}
	return empty
}

func pick(r *rand.Rand, choices ...string) string { return choices[r.IntN(len(choices))] }

func generatedPiece(r *rand.Rand) string {
	name := pick(r, "MESSAGE", "A", "B", "TAG", "TAG", "PRIORITY", "SYSLOG_FACILITY", "X_1", "A__", strings.Repeat("N", 64))
	if r.IntN(5) == 0 {
		name = pick(r, "", "lower", "Mixed", "1ST", "_PID", "_UID", "__CURSOR", "_", "A B", " A", "A-B", "É", "A\x00B", "A\r", "#A", ".A", "@", "[", strings.Repeat("N", 65))
	}
	value := pick(r, "", "1", "9", "text", "text", "a=b", "=", " padded ", "cr\r", "nul\x00nul", "\xff\xfe", "système", strings.Repeat("long ", 300))
	switch roll := r.IntN(40); {
	case roll < 24:
		return name + "=" + value + "\n"
	case roll < 32:
		value += pick(r, "", "\n", "\n\n", "\nA=inside\n")
		return sized(name, uint64(len(value)), value)
	case roll < 34:
		lengths := []uint64{0, uint64(len(value)) - 1, uint64(len(value)) + 1, uint64(len(value)) + 7, 768 << 20, 768<<20 + 1, 1 << 32, 1<<63 + 1, 1<<64 - 1}
		return sized(name, lengths[r.IntN(len(lengths))], value)
	case roll < 38:
		return "\n"
	default:
		return pick(r, "# comment\n", ".command\n", name+"\n", name, name+"="+value)
	}
}

func generatedDatagram(r *rand.Rand, plausible [][]byte) string {
	var data []byte
	if r.IntN(5) == 0 {
		data = slices.Clone(plausible[r.IntN(len(plausible))])
	}
	for range r.IntN(9) {
		data = append(data, generatedPiece(r)...)
	}
	switch roll := r.IntN(10); {
	case len(data) == 0:
	case roll == 0:
		data = data[:r.IntN(len(data))]
	case roll == 1:
		data[r.IntN(len(data))] = pick(r, "\n", "=", "\x00", "_", "a", "\xff")[0]
	}
	return string(data)
}

func TestKeepsWhatJournaldKeepsOfGeneratedDatagrams(t *testing.T) {
	const count = 6000
	c, r := compare(t), rand.New(rand.NewPCG(1, 2))
	plausible := append(workload.Datagrams(workload.Varied(1), 200), workload.Datagrams(workload.Fez(1), 50)...)
	for range count {
		c.send(nil, generatedDatagram(r, plausible))
	}
	if empty := c.check(); empty < count/20 || empty > count/2 {
		t.Errorf("%d of %d datagrams gave no entry, so the generator is lopsided", empty, count)
	}
}

func TestKeepsWhatJournaldKeepsAtTheLimits(t *testing.T) {
	c := compare(t)
	for _, count := range []int{1023, 1024, 1025, 1026} {
		var distinct, repeated strings.Builder
		for i := range count {
			fmt.Fprintf(&distinct, "F%d=%d\n", i, i)
			fmt.Fprintf(&repeated, "F=%d\n", i%100)
		}
		for _, ending := range []string{"", "\nNEXT=1\n", "# comment\n", "bad=1\n", "noise", "CUT\n\x01"} {
			c.send(nil, "FIRST=1\n\n"+distinct.String()+ending)
			c.send(nil, repeated.String()+ending)
		}
	}
	for _, size := range []int{keptOfSlot - 3, keptOfSlot, 200 << 10, 3 << 20, 100} {
		c.send(nil, "A="+strings.Repeat("x", size)+"\n")
	}
	c.send(nil, strings.Repeat("A=1\n\nA=2\n\n", 1500))
	c.check()
}

func TestKeepsWhatJournaldKeepsOfPassedFiles(t *testing.T) {
	c := compare(t)
	const entries = "A=1\n\nB=2\n"
	pipe, pipeInput, err := os.Pipe()
	must(t, err)
	defer pipe.Close()
	filled(t, pipeInput, entries)
	folder, err := os.Open(t.TempDir())
	must(t, err)
	defer folder.Close()
	sealed := memfd(t, entries, allSeals)
	for _, as := range []*unix.Ucred{nil, {Pid: int32(os.Getpid()), Uid: 1234, Gid: 5678}} {
		for _, file := range []*os.File{
			sealed, memfd(t, entries, 0), memfd(t, entries, unix.F_SEAL_WRITE), memfd(t, "", allSeals), memfd(t, "A=1\nB", allSeals),
			memfd(t, sized("LARGE", 5<<20, strings.Repeat("\n1234567", 5<<17)), allSeals),
			tempFile(t, "/tmp", entries), tempFile(t, "/dev/shm", entries), tempFile(t, t.TempDir(), entries), pipe, folder,
		} {
			c.send(as, "", file)
		}
		c.send(as, "BOTH=1\n", sealed)
		c.send(as, "", sealed, sealed)
	}
	// Root has five that give nothing; another user also has three without seals.
	if empty := c.check(); empty != 5+8 {
		t.Errorf("%d cases gave no entry, want 13", empty)
	}
}

func TestDescribesSendersAsJournaldDoes(t *testing.T) {
	j, c := journald.Start(t, journald.Options{}), listen(t, Options{}).run(t)
	sender := startSender(t, []string{j.Socket, c.Path()},
		"plain", "two words", "", `a"b\c$d`, "it's", "tab\tline\n", "\x01\x7f", "système", "\xff", "a*", "a;b", "k=v,#~{}", "last")
	sender.do(t, "hello")
	got, want := c.Await(t, 1)[0], exported(j)[0]
	for _, name := range []string{"_PID", "_UID", "_GID", "_COMM", "_EXE", "_CMDLINE", "_BOOT_ID", "_MACHINE_ID", "_TRANSPORT"} {
		if a, b := sourcetest.Value(got, name), sourcetest.Value(want, name); a != b || a == "" {
			t.Errorf("%s is %q, and journald's %q", name, a, b)
		}
	}
	for _, name := range []string{"_AUDIT_LOGINUID", "_AUDIT_SESSION"} {
		if a, b := sourcetest.Value(got, name), sourcetest.Value(want, name); a != b {
			t.Errorf("%s is %q, and journald's %q", name, a, b)
		}
	}
}

func TestTakesLibsystemdsEntriesInJournaldsPlace(t *testing.T) {
	logger, j := testenv.NeedProgram(t, "logger"), journald.Start(t, journald.Options{})
	j.Stop()
	c := listen(t, Options{Path: j.Socket}).run(t)
	// The second is too large for a datagram, so libsystemd passes a memfd.
	messages := []string{"hello", strings.Repeat("x", 9<<20)}
	for _, message := range messages {
		cmd := j.Command(logger, "--journald")
		cmd.Stdin = strings.NewReader("MESSAGE=" + message + "\n")
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("logger: %v: %s", err, output)
		}
	}
	c.stop()
	if got := sourcetest.Values(c.Entries(), "MESSAGE"); !slices.Equal(got, messages) {
		t.Errorf("took %.20q; losses %v", got, c.Losses())
	}
}

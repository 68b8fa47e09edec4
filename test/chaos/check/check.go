// Package check compares what entered the pipeline with what its three sinks hold.
//
// It imports nothing of auditline's. It reads every file with readers of its own
// and recomputes every hash, so a mistake in a stage cannot hide itself here.
package check

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
)

// Kind is a way in which a promise is broken.
type Kind string

// The kinds of finding.
const (
	Lost      Kind = "lost"
	Doubled   Kind = "doubled"
	Reordered Kind = "out of order"
	Forked    Kind = "forked"
	Altered   Kind = "altered"
	Invented  Kind = "never sent"
)

// Place is where a finding was made.
type Place string

// The places.
const (
	Spool   Place = "spool"
	Archive Place = "archive"
	Table   Place = "table"
	Records Place = "records"
)

// Log names a chain.
type Log struct {
	Host string
	ID   uint64
}

func (l Log) String() string { return fmt.Sprintf("%s/%d", l.Host, l.ID) }

// Input says what was sent, and where to look for it.
type Input struct {
	Senders []Sender
	// Pushed holds each log's events in the order in which they were first offered.
	Pushed map[Log][]Push
	// Archives and RecordDirs hold one folder for each volume.
	Archives, RecordDirs []string
	// TableURL is that of ClickHouse's HTTP interface, with its password.
	TableURL string
}

// Finding counts the events of one log that are wrong in one way.
type Finding struct {
	Place Place
	Kind  Kind
	Log   Log
	Count int
	// First describes the first of them.
	First string
}

func (f Finding) String() string {
	return fmt.Sprintf("%s: %d %s in %v, first %s", f.Place, f.Count, f.Kind, f.Log, f.First)
}

// Report is the outcome of a check.
type Report struct {
	Findings []Finding
	// Spooled and Pushed count the events that every sink must have.
	Spooled, Pushed int
	// Unspooled counts the datagrams that reached no spool, and LossEvents the reports of that.
	Unspooled, LossEvents int
	// Held counts the events in each sink. Those on two archive volumes count once.
	Held map[Place]int
}

// Has reports whether there is a finding of a kind in a place.
func (r *Report) Has(place Place, kind Kind) bool {
	return slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Place == place && f.Kind == kind })
}

// wanted is an event as it entered the pipeline.
type wanted struct {
	seq, payload uint64
	// body is zero for a pushed event, whose encoding is the syncer's work.
	body uint64
}

// record is an event as a sink has it. Hashes are cut to their first 64 bits.
type record struct {
	seq, time, timestamp    uint64
	payload, summary, body  uint64
	hash, prevHash, volumes uint64
}

type checker struct {
	// want is complete before chains is filled, and chains before the other sinks are read.
	want   map[Log][]wanted
	chains map[Log][]record

	mu     sync.Mutex
	report Report
}

// Run checks a pipeline whose stages have stopped. An error means that a file
// or the table could not be read; the report then holds what was found so far.
func Run(in Input) (*Report, error) {
	c := &checker{want: map[Log][]wanted{}, chains: map[Log][]record{}, report: Report{Held: map[Place]int{}}}
	var problems []error
	for _, sender := range in.Senders {
		problems = append(problems, c.readSpool(sender))
	}
	c.takePushed(in.Pushed)
	for volume, dir := range in.Archives {
		problems = append(problems, c.readArchive(volume, dir))
	}
	for log := range c.want {
		c.compareChain(log)
	}
	for log, chain := range c.chains {
		if c.want[log] == nil {
			c.find(Archive, Invented, log, "a log of %d records", len(chain))
		}
	}
	table := make(chan error)
	go func() { table <- c.readTable(in.TableURL) }()
	problems = append(problems, c.readRecords(in.RecordDirs), <-table)
	slices.SortFunc(c.report.Findings, func(a, b Finding) int { return cmp.Compare(a.String(), b.String()) })
	return &c.report, errors.Join(problems...)
}

func (c *checker) find(place Place, kind Kind, log Log, format string, numbers ...int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range c.report.Findings {
		if f := &c.report.Findings[i]; f.Place == place && f.Kind == kind && f.Log == log {
			f.Count++
			return
		}
	}
	for _, n := range numbers {
		format = strings.Replace(format, "%d", fmt.Sprint(n), 1)
	}
	c.report.Findings = append(c.report.Findings, Finding{place, kind, log, 1, format})
}

// compareChain requires one unbroken chain of exactly the wanted events, in their order.
func (c *checker) compareChain(log Log) {
	want := c.want[log]
	places := make(map[uint64]int, len(want))
	for i, w := range want {
		places[w.seq] = i
	}
	found, last := make([]bool, len(want)), -1
	var before record
	for id, r := range c.chains[log] {
		if r.volumes == 0 {
			c.find(Archive, Lost, log, "record %d", id)
			before = r
			continue
		}
		c.report.Held[Archive]++
		linked := id == 0 || before.volumes != 0
		if linked && r.prevHash != before.hash {
			c.find(Archive, Forked, log, "record %d, which does not follow the one before", id)
		} else if linked && r.timestamp != max(r.time, before.timestamp+1) {
			c.find(Archive, Altered, log, "the timestamp of record %d", id)
		}
		before = r
		i, known := places[r.seq]
		switch {
		case !known:
			c.find(Archive, Invented, log, "seq %d", int(r.seq))
			continue
		case found[i]:
			c.find(Archive, Doubled, log, "seq %d, again as record %d", int(r.seq), id)
			continue
		case r.payload != want[i].payload || want[i].body != 0 && r.body != want[i].body:
			c.find(Archive, Altered, log, "seq %d", int(r.seq))
		case i < last:
			c.find(Archive, Reordered, log, "seq %d, as record %d", int(r.seq), id)
		}
		found[i], last = true, i
	}
	for i := range want {
		if !found[i] {
			c.find(Archive, Lost, log, "seq %d", int(want[i].seq))
		}
	}
}

// tally compares the table or the RECORDSTREAM files with the archive's chains.
type tally struct {
	*checker
	place Place
	seen  map[Log][]bool
	count int
}

func (c *checker) newTally(place Place) *tally {
	t := &tally{checker: c, place: place, seen: map[Log][]bool{}}
	for _, log := range slices.Concat(slices.Collect(maps.Keys(c.want)), slices.Collect(maps.Keys(c.chains))) {
		t.seen[log] = make([]bool, max(len(c.want[log]), len(c.chains[log])))
	}
	return t
}

func (t *tally) add(log Log, id uint64, r record) {
	t.count++
	seen, chain := t.seen[log], t.chains[log]
	if id >= uint64(len(seen)) {
		t.find(t.place, Invented, log, "record %d", int(id))
		return
	}
	if seen[id] {
		t.find(t.place, Doubled, log, "record %d", int(id))
	}
	seen[id] = true
	if id >= uint64(len(chain)) || chain[id].volumes == 0 {
		return // The archive has its own finding.
	}
	// Neither sink has the body's own bytes.
	r.body, r.volumes = chain[id].body, chain[id].volumes
	if r.hash != chain[id].hash {
		t.find(t.place, Forked, log, "record %d, whose hash is not the archive's", int(id))
	} else if r != chain[id] {
		t.find(t.place, Altered, log, "record %d", int(id))
	}
}

func (t *tally) finish() {
	for log, seen := range t.seen {
		for id := range seen {
			if !seen[id] {
				t.find(t.place, Lost, log, "record %d", id)
			}
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.report.Held[t.place] = t.count
}

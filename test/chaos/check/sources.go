package check

import (
	"crypto/sha256"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strconv"

	"github.com/vmihailenco/msgpack/v5"
)

const (
	indexField = "WORKLOAD_INDEX"
	typeLoss   = 10002
)

// Sender is what was sent to one host's collector.
type Sender struct {
	Host string
	// Sent counts the datagrams that the socket took. Their WORKLOAD_INDEX runs from 0.
	Sent int
	// Messages holds the MESSAGE of each datagram, and then starts again.
	Messages []string
	// Harmed is set if the collector was killed or its disk was full.
	Harmed bool
	// Spool has a copy of every file that was ever in the spool, as LOG/NAME.
	Spool string
}

// Push is an event that a syncer has acknowledged.
type Push struct {
	Seq, TimeMS uint64
	Type        int64
	// Properties holds keys and values in turn.
	Properties []string
}

func (c *checker) takePushed(pushed map[Log][]Push) {
	for log, list := range pushed {
		for _, push := range list {
			e := event{time: push.TimeMS * 1e6, kind: push.Type}
			for _, text := range push.Properties {
				e.fields = append(e.fields, []byte(text))
			}
			c.want[log] = append(c.want[log], wanted{seq: push.Seq, payload: e.payload()})
		}
		c.report.Pushed += len(list)
	}
}

// ledger accounts for each of a sender's datagrams.
type ledger struct {
	*checker
	Sender
	log  Log
	next int
	// restarted is set if an unclean start was reported since the last datagram.
	restarted, everRestarted bool
	// missing counts what no unclean start explains, and counted what loss events own up to.
	missing, firstMissing, counted int
}

func (c *checker) readSpool(sender Sender) error {
	logs, err := os.ReadDir(sender.Spool)
	if err != nil {
		return err
	}
	if len(logs) != 1 {
		return fmt.Errorf("%s has had %d logs, and no fault calls for a second", sender.Host, len(logs))
	}
	l := &ledger{checker: c, Sender: sender, log: Log{Host: sender.Host}}
	if l.log.ID, err = strconv.ParseUint(logs[0].Name(), 10, 64); err != nil {
		return err
	}
	dir := filepath.Join(sender.Spool, logs[0].Name())
	files, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, file := range files {
		if err := l.readFile(filepath.Join(dir, file.Name())); err != nil {
			return fmt.Errorf("%s: %w", filepath.Join(dir, file.Name()), err)
		}
	}
	l.balance()
	c.report.Spooled += len(c.want[l.log])
	return nil
}

// balance closes the ledger after the spool's last event.
func (l *ledger) balance() {
	l.reach(l.Sent)
	// What was dropped just before a kill may be both counted and explained by the restart.
	if l.missing > l.counted || l.missing < l.counted && !l.everRestarted {
		l.find(Spool, Lost, l.log, "datagram %d: %d are missing, and loss events count %d", l.firstMissing, l.missing, l.counted)
	}
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (l *ledger) readFile(path string) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	for file := (cursor{rest: data}); file.more(); {
		size, sum := file.size(), file.size()
		message := file.take(size)
		if file.overrun || uint32(sum) != crc32.Update(uint32(l.log.ID), castagnoli, message) || size < 4 || string(message[:4]) != "ALS\x01" {
			return fmt.Errorf("a damaged frame after seq %d", len(l.want[l.log]))
		}
		var frame struct {
			Data []byte `msgpack:"data"`
		}
		if err := msgpack.Unmarshal(message[4:], &frame); err != nil {
			return err
		}
		if err := eachEvent(frame.Data, l.take); err != nil {
			return err
		}
	}
	return nil
}

func (l *ledger) take(e *event, body []byte) {
	want, due := l.want[l.log], uint64(1)
	if len(want) > 0 {
		due = want[len(want)-1].seq + 1
	}
	if e.seq != due || e.log() != l.log {
		l.find(Spool, Reordered, l.log, "seq %d, where %d belongs", int(e.seq), int(due))
	}
	digest := sha256.Sum256(body)
	l.want[l.log] = append(want, wanted{e.seq, e.payload(), short(digest[:])})

	if text, sent := e.field(indexField); sent {
		index, err := strconv.Atoi(string(text))
		message, _ := e.field("MESSAGE")
		switch {
		case err != nil || index < 0 || index >= l.Sent:
			l.find(Spool, Invented, l.log, "seq %d", int(e.seq))
			return
		case index < l.next:
			l.find(Spool, Doubled, l.log, "datagram %d, after %d", index, l.next-1)
			return
		case string(message) != l.Messages[index%len(l.Messages)]:
			l.find(Spool, Altered, l.log, "datagram %d", index)
		}
		l.reach(index)
		l.next++
	} else if e.kind == typeLoss {
		l.takeLoss(e)
	}
}

func (l *ledger) takeLoss(e *event) {
	l.report.LossEvents++
	switch reason := string(e.target); {
	case l.Harmed && reason == "unclean-start":
		l.restarted, l.everRestarted = true, true
	case l.Harmed && reason == "spool-full":
		text, _ := e.field("LOSS_COUNT")
		count, _ := strconv.Atoi(string(text)) // Without a count, it covers nothing.
		l.counted += count
	default:
		l.find(Spool, Lost, l.log, "at seq %d, a loss that no fault explains: "+reason, int(e.seq))
	}
}

// reach accounts for the datagrams before index.
func (l *ledger) reach(index int) {
	gap := index - l.next
	l.report.Unspooled += gap
	if !l.restarted {
		if l.missing == 0 {
			l.firstMissing = l.next
		}
		l.missing += gap
	}
	l.next, l.restarted = index, false
}

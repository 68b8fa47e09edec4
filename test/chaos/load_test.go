package chaos

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/workload"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/test/chaos/check"
)

const (
	pusherCount = 8
	// One event in this many is pushed through a syncer.
	pushedShare = 10
	// distinctEntries is how many entries a sender has before it starts again with new indexes.
	distinctEntries = 4096
	sendTick        = 20 * time.Millisecond
	pushTick        = 250 * time.Millisecond
	maxBatch        = 2000
	// A peer that gives up this soon often has the same lines under way at two syncers.
	firstTimeout = 4 * time.Second
)

// load is the fleet's senders and peers.
type load struct {
	fleet   *fleet
	senders []check.Sender
	pushers []*pusher

	// ending asks for an end once the quota is sent, and abandon ends the load at once.
	ending  atomic.Bool
	abandon context.CancelFunc
	running sync.WaitGroup

	stopCopying context.CancelFunc
	copying     sync.WaitGroup
}

// pace spreads a quota over some time, and goes on at that rate until the load ends.
type pace struct {
	*load
	began     time.Time
	quota     int
	perSecond float64
}

// due returns how many events to send after the first sent, and whether to go on at all.
func (p pace) due(sent int) (int, bool) {
	if p.ending.Load() {
		return min(p.quota-sent, maxBatch), sent < p.quota
	}
	return min(int(time.Since(p.began).Seconds()*p.perSecond)-sent, maxBatch), true
}

// startLoad sends at least count events, at the rate that would take the given time.
func (f *fleet) startLoad(seed uint64, count int, over time.Duration) {
	l := &load{fleet: f, senders: make([]check.Sender, collectorCount)}
	var ctx, copying context.Context
	ctx, l.abandon = context.WithCancel(f.t.Context())
	copying, l.stopCopying = context.WithCancel(f.t.Context())
	f.t.Cleanup(func() { l.running.Wait(); l.copying.Wait() })
	paced := func(total, among int) pace {
		quota := (total + among - 1) / among
		return pace{l, time.Now(), quota, float64(quota) / over.Seconds()}
	}
	for i, m := range f.collectors {
		sender := &l.senders[i]
		sender.Host, sender.Spool = hostName(i), f.path("spooled", hostName(i))
		entries := workload.Varied(seed + uint64(i))
		if i%2 == 1 {
			entries = workload.Fez(seed + uint64(i))
		}
		l.running.Go(func() { send(ctx, sender, m.socket(), entries, paced(count-count/pushedShare, collectorCount)) })
		l.copying.Go(func() {
			if err := copySpool(copying, m.dataDir(), sender.Spool); err != nil {
				f.fail("copy the spool of %s: %v", m.name, err)
			}
		})
	}
	for i := range pusherCount {
		p := &pusher{fleet: f, log: check.Log{Host: fmt.Sprint("gateway-", i+1), ID: 1}, dice: rand.New(rand.NewPCG(seed, uint64(i)))}
		l.pushers = append(l.pushers, p)
		l.running.Go(func() { p.run(ctx, paced(count/pushedShare, pusherCount)) })
	}
	f.load = l
}

// finish waits until each quota is sent and the last push is acknowledged.
func (l *load) finish() {
	l.ending.Store(true)
	impatient := time.AfterFunc(patience, func() {
		l.fleet.fail("the load was not taken within %v of the last fault", patience)
		l.abandon()
	})
	defer impatient.Stop()
	l.running.Wait()
}

// send counts a datagram as sent once the socket has taken it, and waits while there is no socket.
func send(ctx context.Context, sender *check.Sender, socket string, entries workload.Entries, pace pace) {
	pool := workload.Datagrams(entries, distinctEntries)
	for fields := range entries {
		message := slices.IndexFunc(fields, func(f events.Field) bool { return f.Name == "MESSAGE" })
		if sender.Messages = append(sender.Messages, fields[message].Value); len(sender.Messages) == len(pool) {
			break
		}
	}
	var batch [][]byte
	for retry.Sleep(ctx, sendTick) {
		due, more := pace.due(sender.Sent)
		if !more {
			return
		}
		batch = batch[:0]
		for index := sender.Sent; index < sender.Sent+due; index++ {
			batch = append(batch, fmt.Appendf(nil, "%s%s=%d\n", pool[index%len(pool)], workload.IndexField, index))
		}
		taken, _ := workload.Send(ctx, socket, batch) // The rest goes with the next batch.
		sender.Sent += taken
	}
}

// pusher is a peer that sends one log's lines to any syncer. It shuffles them,
// holds some back for a later request, and sends some again.
type pusher struct {
	fleet *fleet
	log   check.Log
	dice  *rand.Rand

	// offered holds the events in the order in which they were first sent.
	offered []check.Push
	// late holds the seqs that were held back, out of those up to last.
	late []uint64
	last uint64
	// acknowledged counts requests.
	acknowledged atomic.Int64
}

func (p *pusher) run(ctx context.Context, pace pace) {
	epoch := uint64(time.Now().UnixMilli())
	for more := true; more && retry.Sleep(ctx, pushTick); {
		var due int
		due, more = pace.due(int(p.last))
		var lines bytes.Buffer
		for _, seq := range p.choose(due, more) {
			p.offered = append(p.offered, check.Push{Seq: seq, TimeMS: epoch + seq, Type: 2001, Properties: []string{
				"name", "org.example.bundle" + strconv.Itoa(p.dice.IntN(500)), "version", "1.0." + strconv.FormatUint(seq, 10),
			}})
			p.write(&lines, p.offered[len(p.offered)-1])
			if p.dice.IntN(20) == 0 {
				// A repeat is of this request or a recent one, and now and then of any.
				reach := []int{10, 200, 200, len(p.offered)}[p.dice.IntN(4)]
				p.write(&lines, p.offered[len(p.offered)-1-p.dice.IntN(min(reach, len(p.offered)))])
			}
		}
		for timeout := firstTimeout; lines.Len() > 0 && ctx.Err() == nil; retry.Sleep(ctx, pushTick) {
			err := p.post(ctx, lines.Bytes(), timeout)
			if err == nil {
				break
			} else if errors.Is(err, context.DeadlineExceeded) {
				timeout = min(timeout*3/2, time.Minute)
			}
		}
	}
}

// choose returns the next request's new seqs.
func (p *pusher) choose(due int, holdBack bool) []uint64 {
	seqs := p.late
	p.late = nil
	for range due {
		if p.last++; holdBack && p.dice.IntN(10) == 0 {
			p.late = append(p.late, p.last)
		} else {
			seqs = append(seqs, p.last)
		}
	}
	p.dice.Shuffle(len(seqs), func(i, j int) { seqs[i], seqs[j] = seqs[j], seqs[i] })
	return seqs
}

func (p *pusher) write(lines *bytes.Buffer, e check.Push) {
	fmt.Fprintf(lines, "%s,%d,%d,%d,%d,%s\n", p.log.Host, p.log.ID, e.Seq, e.TimeMS, e.Type, strings.Join(e.Properties, ","))
}

var peerClient = &http.Client{Transport: &http.Transport{}}

func (p *pusher) post(ctx context.Context, lines []byte, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	addr := p.fleet.syncerAddrs[rand.N(len(p.fleet.syncerAddrs))]
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+addr+"/auditlog/send", bytes.NewReader(lines))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+p.fleet.password)
	response, err := peerClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	answer, _ := io.ReadAll(response.Body) // The status is the answer.
	switch {
	case response.StatusCode == http.StatusOK:
		p.acknowledged.Add(1)
	case response.StatusCode >= http.StatusInternalServerError:
		return fmt.Errorf("%s: %s", response.Status, answer)
	default:
		p.fleet.fail("a syncer refused good lines of %v for good: %s: %s", p.log, response.Status, answer)
	}
	return nil
}

// pushesSince returns a check that passes once each peer has had count more requests acknowledged.
func (l *load) pushesSince(count int64) func() error {
	var before []int64
	for _, p := range l.pushers {
		before = append(before, p.acknowledged.Load())
	}
	return func() error {
		for i, p := range l.pushers {
			if p.acknowledged.Load() < before[i]+count {
				return fmt.Errorf("%v is not taken", p.log)
			}
		}
		return nil
	}
}

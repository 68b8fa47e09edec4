package chaos

import (
	"errors"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/retry"
)

// faultKind is one way to harm the fleet. Each fault undoes itself before it returns.
type faultKind struct {
	name    string
	targets func(*fleet) []*member
	// claims names what no other fault may touch in the meantime.
	claims func(*member) []string
	inject func(fault)
	// lasts is the expected time of a fault that waits for conditions. Others get a random one.
	lasts time.Duration
}

// fault is one entry of a schedule.
type fault struct {
	*faultKind
	*fleet
	target     *member
	at, length time.Duration
	// variant chooses between the two forms that some kinds have.
	variant bool
}

func brokers(f *fleet) []*member    { return f.brokers }
func database(f *fleet) []*member   { return []*member{f.database} }
func collectors(f *fleet) []*member { return f.collectors }
func chainers(f *fleet) []*member   { return f.chainers[:standingCount] }
func exporters(f *fleet) []*member  { return f.exporters[:standingCount] }
func syncers(f *fleet) []*member    { return f.syncers[:standingCount] }

// The first collector is never killed and its disk never fills, so it may lose nothing at all.
func exposedCollectors(f *fleet) []*member { return f.collectors[1:] }
func replicas(f *fleet) []*member          { return slices.Concat(chainers(f), exporters(f), syncers(f)) }
func sinkReplicas(f *fleet) []*member      { return slices.Concat(chainers(f), exporters(f)) }
func firstChainer(f *fleet) []*member      { return f.chainers[:1] }
func firstExporter(f *fleet) []*member     { return f.exporters[:1] }
func producers(f *fleet) []*member         { return slices.Concat(collectors(f), syncers(f)) }

func spares(f *fleet) []*member {
	return []*member{f.chainers[standingCount], f.exporters[standingCount], f.syncers[standingCount]}
}

func itsProcess(m *member) []string { return []string{m.name} }
func itsLink(m *member) []string    { return []string{m.name + "'s link"} }
func itsDisk(m *member) []string    { return []string{m.name + "'s disk"} }

func the(part string) func(*member) []string {
	return func(*member) []string { return []string{part} }
}

func processesOf(members []*member) (claims []string) {
	for _, m := range members {
		claims = append(claims, m.name)
	}
	return claims
}

var (
	lateInsert = faultKind{
		name: "hold an insert until its partitions have moved from", targets: exporters, inject: fault.holdInsert, lasts: 12 * time.Second,
		claims: func(m *member) []string { return processesOf(m.fleet.exporters) },
	}
	lateCommit = faultKind{
		name: "hold commits until their partitions have moved from", targets: chainers, inject: fault.holdCommits, lasts: 18 * time.Second,
		claims: func(m *member) []string { return append(processesOf(m.fleet.chainers), itsLink(m)...) },
	}
)

var faultKinds = []faultKind{
	{name: "kill", targets: exposedCollectors, claims: itsProcess, inject: fault.kill},
	{name: "kill", targets: chainers, claims: itsProcess, inject: fault.kill},
	{name: "kill", targets: exporters, claims: itsProcess, inject: fault.kill},
	{name: "kill", targets: syncers, claims: itsProcess, inject: fault.kill},
	{name: "kill", targets: brokers, claims: itsProcess, inject: fault.kill},
	{name: "kill", targets: database, claims: itsProcess, inject: fault.kill},
	{name: "pause", targets: producers, claims: itsProcess, inject: fault.pause},
	{name: "pause", targets: chainers, claims: itsProcess, inject: fault.pause},
	{name: "pause", targets: exporters, claims: itsProcess, inject: fault.pause},
	{name: "pause", targets: brokers, claims: itsProcess, inject: fault.pause},
	{name: "pause", targets: database, claims: itsProcess, inject: fault.pause},
	{name: "cut NATS off from", targets: producers, claims: itsLink, inject: fault.cut},
	{name: "cut NATS off from", targets: sinkReplicas, claims: itsLink, inject: fault.cut},
	{name: "lose NATS's replies to", targets: producers, claims: itsLink, inject: fault.loseReplies},
	{name: "lose NATS's replies to", targets: sinkReplicas, claims: itsLink, inject: fault.loseReplies},
	{name: "cut routes of", targets: brokers, claims: the("routes"), inject: fault.cutRoutes},
	{name: "cut exporters off from", targets: database, claims: the("table link"), inject: fault.cutTable},
	{name: "lose the replies of", targets: database, claims: the("table link"), inject: fault.loseTableReplies},
	{name: "lose the replies of", targets: syncers, claims: the("peers' link"), inject: fault.losePeerReplies},
	{name: "fill the disk of", targets: exposedCollectors, claims: itsDisk, inject: fault.fillDisk},
	{name: "fill the disk of", targets: firstChainer, claims: itsDisk, inject: fault.fillDisk},
	{name: "fill the disk of", targets: firstExporter, claims: itsDisk, inject: fault.fillDisk},
	{name: "wipe", targets: brokers, claims: func(m *member) []string { return []string{m.name, "wiping"} }, inject: fault.wipe},
	{name: "add", targets: spares, claims: itsProcess, inject: fault.add},
	{name: "remove", targets: replicas, claims: itsProcess, inject: fault.remove},
	lateInsert,
	lateCommit,
}

func (f fault) wait() { retry.Sleep(f.t.Context(), f.length) }

func (f fault) kill() {
	f.target.kill()
	f.wait()
	f.target.start()
}

func (f fault) pause() {
	f.target.signal(syscall.SIGSTOP)
	f.wait()
	f.target.signal(syscall.SIGCONT)
}

func (f fault) add() {
	f.target.start()
	f.wait()
	f.target.stop()
}

func (f fault) remove() {
	f.target.stop()
	f.wait()
	f.target.start()
}

func (f fault) impair(how condition, links ...*link) {
	for _, l := range links {
		l.set(how)
		defer l.set(sound)
	}
	f.wait()
}

func (f fault) outage() condition {
	if f.variant {
		return refusing
	}
	return silent
}

func (f fault) cut()              { f.impair(f.outage(), f.target.link) }
func (f fault) cutTable()         { f.impair(f.outage(), f.tableLink) }
func (f fault) loseReplies()      { f.impair(deaf, f.target.link) }
func (f fault) loseTableReplies() { f.impair(deaf, f.tableLink) }
func (f fault) losePeerReplies()  { f.impair(deaf, f.target.peers) }

// cutRoutes parts a broker from both others, or from one, while its clients still reach it.
func (f fault) cutRoutes() {
	i := slices.Index(f.brokers, f.target)
	routes := []*link{f.routes[(i+1)%brokerCount], f.routes[(i+2)%brokerCount]}
	if f.variant {
		routes = routes[:1]
	}
	f.impair(silent, routes...)
}

func (f fault) fillDisk() {
	d := f.target.disk
	err := d.fill()
	// In one form the stage keeps the room that it frees. In the other, something else takes it.
	for end := time.Now().Add(f.length); time.Now().Before(end) && retry.Sleep(f.t.Context(), 100*time.Millisecond); {
		if f.variant && err == nil {
			err = d.topUp()
		}
	}
	if err = errors.Join(err, d.free()); err != nil {
		f.fail("%v", err)
	}
}

// wipe replaces a broker's disk, once the last one that was wiped has caught up.
// Losing two of three copies at once is a disaster, which takes `auditline restore`.
func (f fault) wipe() {
	if last := f.lastWiped; last != nil && last != f.target && !f.expect(last.name+" has caught up after its wipe", last.caughtUp) {
		return
	}
	f.lastWiped = f.target
	f.target.kill()
	if err := os.RemoveAll(f.target.dataDir()); err != nil {
		f.fail("%v", err)
	}
	f.wait()
	f.target.start()
}

func closed(signal chan struct{}) func() error {
	return func() error {
		select {
		case <-signal:
			return nil
		default:
			return errors.New("not yet")
		}
	}
}

// holdInsert pauses an exporter whose insert is on its way. The insert arrives
// while the next owner's repeat of it is running, or a second later.
func (f fault) holdInsert() {
	held := f.inserts.arm(f.target)
	if !f.expect(f.target.name+" inserts", closed(held.caught)) {
		f.inserts.release(held)
		return
	}
	f.target.signal(syscall.SIGSTOP)
	defer f.target.signal(syscall.SIGCONT)
	if f.expect("another exporter takes over the insert", func() error { return f.takenOver(held) }) && f.variant {
		retry.Sleep(f.t.Context(), time.Second)
	}
	f.inserts.release(held)
	f.expect("the held insert is answered", closed(held.answered))
}

// takenOver also passes if the next owner finds the rows in the table, as when the held insert was itself a repeat.
func (f fault) takenOver(held *heldInsert) error {
	if closed(held.repeated)() == nil {
		return nil
	}
	if _, err := f.shares(bus.SinkClickHouse, without(f.exporters, f.target)); err != nil {
		return err
	}
	roster, _, err := group.Read(f.t.Context(), f.observer, bus.SinkClickHouse)
	if err == nil && slices.ContainsFunc(roster.Intents, func(i group.Intent) bool { return i.Token == held.ticket }) {
		err = errors.New("it is neither repeated nor settled")
	}
	return err
}

// holdCommits delays all that a chainer sends, until another has taken its logs
// further and has gone. The late commits then meet a head that no running
// chainer remembers, so only the broker's comparison stands before a fork.
func (f fault) holdCommits() {
	other := without(chainers(f.fleet), f.target)
	f.expect("the chainers are at work", func() error { return f.evenShares(bus.SinkArchive) })
	f.expect("peers are served", f.load.pushesSince(2))
	f.target.link.set(lagging)
	f.expect("the partitions have moved", func() error { _, err := f.shares(bus.SinkArchive, other); return err })
	f.expect("the next owner chains", f.load.pushesSince(3))
	together(other, (*member).stop)
	f.target.link.set(sound)
	f.expect(f.target.name+" chains again", f.load.pushesSince(2))
	together(other, (*member).start)
}

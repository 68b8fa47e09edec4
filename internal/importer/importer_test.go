package importer

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/input"
	"github.com/auditline/auditline/internal/recordfiles"
	"github.com/auditline/auditline/internal/rules"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/flowrecord"
	"github.com/auditline/auditline/pkg/journal"
)

type site struct {
	*rig.Rig
	t    *testing.T
	host string
}

func newSite(t *testing.T) site { return site{Rig: rig.Start(t), t: t} }

func (s site) file(content string) string {
	path := filepath.Join(s.t.TempDir(), "input")
	rig.Must(s.t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func (s site) run(ctx context.Context, problem func(error), paths ...string) (Counts, error) {
	set, err := rules.Load()
	if err != nil {
		return Counts{}, err
	}
	inputs := input.Find(ctx, paths, input.Options{Rules: set, Problem: problem, Note: func(string) {}, Rereadable: true})
	defer inputs.Close()
	return Run(ctx, s.Bus, inputs, Options{Host: s.host, Problem: problem})
}

// expect imports the paths, and wants one problem that holds each of the texts.
func (s site) expect(added, present uint64, paths []string, problems ...string) {
	s.t.Helper()
	var got []string
	counts, err := s.run(s.t.Context(), func(err error) { got = append(got, err.Error()) }, paths...)
	if err != nil || counts != (Counts{added, present}) || !slices.EqualFunc(got, problems, strings.Contains) {
		s.t.Fatalf("got %+v, problems %q, error %v; want %d added, %d present, problems %q", counts, got, err, added, present, problems)
	}
}

func (s site) load(added, present uint64, content string, problems ...string) {
	s.t.Helper()
	s.expect(added, present, []string{s.file(content)}, problems...)
}

// chained returns every event of the site's host, or of all hosts.
func (s site) chained() (list []events.Event) {
	tips, err := s.Bus.Heads(s.t.Context(), s.host)
	rig.Must(s.t, err)
	for _, tip := range tips {
		for commit, err := range s.Bus.Runs(s.t.Context(), tip.Log, nil) {
			rig.Must(s.t, err)
			rig.Must(s.t, commit.Batch.Each(func(e *events.Event, _ string) error {
				list = append(list, *e)
				list[len(list)-1].Fields = slices.Clone(e.Fields)
				return nil
			}))
		}
	}
	return list
}

// fezLines has a line for each word, which becomes its unit. "!" is a bad line.
func fezLines(words string) string {
	var text strings.Builder
	for word := range strings.FieldsSeq(words) {
		if word == "!" {
			text.WriteString("{oops\n")
			continue
		}
		fmt.Fprintf(&text, `{"actor":"ann","target_host":"h","operation":"stop","unit":%q,"result":"ok","timestamp_unix_ms":1700000000123}`+"\n", word)
	}
	return text.String()
}

func manyWords(prefix string, n int) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, "%s%d ", prefix, i)
	}
	return text.String()
}

func TestFilesWithoutNumbers(t *testing.T) {
	s := newSite(t)
	s.load(4, 0, fezLines("a b ! b d"), "input:3: ")
	s.load(0, 4, fezLines("a b ! b d"), "input:3: ")
	s.load(1, 4, fezLines("a b c b d"))
	s.load(2, 5, fezLines("a b c b d e f"))
	s.load(0, 2, fezLines("a b"))
	s.load(3, 1, fezLines("a x y z"))
	s.load(1, 1, fezLines("a a"))
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	fmt.Fprint(w, strings.ReplaceAll(fezLines("a x y z"), "\n", "\r\n\r\n"))
	rig.Must(t, w.Close())
	s.load(0, 4, packed.String())

	list := s.chained()
	if e := list[0]; len(list) != 11 || e.Host != DefaultHost || e.Time != 1700000000123e6 || e.Type != events.TypeFez || e.Actor != "ann" {
		t.Errorf("%d events, the first %+v", len(list), e)
	}
}

func TestRandomFilesLoseNothingAndRepeatNothing(t *testing.T) {
	s, random := newSite(t), rand.New(rand.NewPCG(1, 2))
	files := make([]string, 25)
	for i := range files {
		for range 1 + random.IntN(8) {
			files[i] += string(rune('a'+random.IntN(3))) + " "
		}
		_, err := s.run(t.Context(), func(err error) { t.Error(err) }, s.file(fezLines(files[i])))
		rig.Must(t, err)
		held := map[string]int{}
		for _, e := range s.chained() {
			held[e.Value("FEZ_UNIT")]++
		}
		for _, word := range []string{"a", "b", "c"} {
			if held[word] < strings.Count(files[i], word) {
				t.Fatalf("after %q the logs hold only %v", files[i], held)
			}
		}
	}
	for _, words := range files {
		s.load(0, uint64(len(words)/2), fezLines(words))
	}
}

func TestComparesWithTheArchiveOnceTheBrokerHasForgotten(t *testing.T) {
	s, start := newSite(t), manyWords("a", 3000)
	s.load(6000, 0, fezLines(start+manyWords("b", 3000)))
	s.Trim(t)
	s.load(10, 3000, fezLines(start+manyWords("c", 10)))
}

func TestInterruptedAndConcurrentImportsAddEachEntryOnce(t *testing.T) {
	s := newSite(t)
	path := s.file(fezLines(manyWords("a", 4000) + "! " + manyWords("b", 4000)))
	ctx, interrupt := context.WithCancel(t.Context())
	if counts, err := s.run(ctx, func(error) { interrupt() }, path); err == nil || counts.Added == 0 || counts.Added >= 8000 {
		t.Fatalf("the interrupted import gave %+v, %v", counts, err)
	}
	var group sync.WaitGroup
	for range 3 {
		group.Go(func() {
			if counts, err := s.run(t.Context(), func(error) {}, path); err != nil || counts.Added+counts.Present != 8000 {
				t.Errorf("got %+v, %v", counts, err)
			}
		})
	}
	if group.Wait(); len(s.chained()) != 8000 {
		t.Errorf("%d events are chained", len(s.chained()))
	}
}

func TestOneJournalInEveryForm(t *testing.T) {
	j, s := journald.Start(t, journald.Options{}), newSite(t)
	j.Send("MESSAGE=Accepted password for root from 192.0.2.7 port 2 ssh2\nSYSLOG_IDENTIFIER=sshd\n")
	j.Sync()
	j.Rotate()
	j.Send("MESSAGE=twice\nTAG=1\nTAG=2\n", "MESSAGE=twice\nTAG=1\nTAG=2\n")
	j.Sync()
	j.Stop()
	lines := string(j.Journalctl("-o", "json", "--all"))
	total := uint64(strings.Count(lines, "\n"))
	some, err := s.run(t.Context(), func(err error) { t.Error(err) }, j.Files()[0])
	if err != nil || some.Added == 0 || some.Added >= total {
		t.Fatalf("one file gave %+v of %d, %v", some, total, err)
	}
	s.expect(total-some.Added, some.Added, []string{j.VarDir})
	s.load(0, total, lines)
	s.load(0, total, string(j.Journalctl("-o", "export")))
	s.load(0, total, string(j.Journalctl("-o", "json-pretty", "--all", "--reverse")))
	list := s.chained()
	login := slices.IndexFunc(list, func(e events.Event) bool { return e.Action == "login" })
	if uint64(len(list)) != total || login < 0 {
		t.Fatalf("%d events of %d, login at %d", len(list), total, login)
	}
	e := list[login]
	if cursor, _ := journal.ParseCursor(e.Value("__CURSOR")); e.Actor != "root" || e.Host != e.Value("_HOSTNAME") || e.Seq != cursor.Seqnum || e.Time != int64(cursor.Realtime)*1000 {
		t.Errorf("got %+v", e)
	}
}

func TestSampleJournal(t *testing.T) {
	s := newSite(t)
	path := testenv.Shared(t, "journal/rhel-9.1.journal.xz")
	s.expect(2081, 0, []string{path})
	s.expect(0, 2081, []string{path})
}

func entryLine(boot byte, seqnum uint64, message string) string {
	cursor := journal.Cursor{SeqnumID: journal.ID{1}, BootID: journal.ID{boot}, Seqnum: seqnum, Realtime: 1, Monotonic: 1}
	return fmt.Sprintf(`{"__CURSOR":%q,"MESSAGE":%s}`+"\n", cursor, message)
}

func TestJournalWithMoreHolesThanALogCanHave(t *testing.T) {
	const entries = events.MaxRanges + 100
	var text strings.Builder
	for i := range uint64(entries) {
		text.WriteString(entryLine(1, 2*i+1, `"m"`))
	}
	s := newSite(t)
	s.load(entries, 0, text.String())
	s.load(1, 1, entryLine(1, 1, `"m"`)+entryLine(1, 2, `"m"`))
}

func TestEntriesThatOnlyShareANumber(t *testing.T) {
	s := newSite(t)
	s.load(1, 0, entryLine(1, 1, "null"))
	s.load(1, 1, entryLine(1, 1, `"whole"`)+entryLine(1, 1, `"whole"`))
	s.load(1, 0, entryLine(2, 1, `"from a clone of the disk"`))
	s.load(2, 0, "MESSAGE=no cursor\n\nMESSAGE=no cursor\n")
	s.load(1, 0, entryLine(1, 2, "["+strings.Repeat(`"v",`, events.MaxFields)+`"v"]`)+entryLine(1, 3, `"m"`), "input:1: invalid event")
}

// A change to these ids would make every earlier import look new.
func TestLogIDsNeverChange(t *testing.T) {
	s := newSite(t)
	s.load(1, 0, entryLine(1, 1, `"m"`))
	s.load(1, 0, fezLines("a"))
	var ids []uint64
	for _, e := range s.chained() {
		ids = append(ids, e.LogID)
	}
	if slices.Sort(ids); !slices.Equal(ids, []uint64{1987733487452024, 8658773390173181}) {
		t.Errorf("ids are %d", ids)
	}
}

func trailFile(t *testing.T, c *codec.Chain, actors ...string) string {
	data := codec.AppendHeader(nil)
	for _, actor := range actors {
		record := codec.Record{Timestamp: 1700000000e9, Actor: actor, Action: "user.delete", Outcome: events.Denied}
		rig.Must(t, c.Add(&record))
		data, _ = codec.AppendFrame(data, &record)
	}
	return string(data)
}

func TestForeignChainIsVerifiedFirst(t *testing.T) {
	s, c := newSite(t), codec.Chain{Algorithm: codec.BLAKE3}
	first, second := trailFile(t, &c, "ann", "bob", "cyd"), trailFile(t, &c, "dan")
	s.load(0, 0, strings.Replace(first, "cyd", "eve", 1), "record 2: broken chain")
	s.load(0, 0, second, "starts at record 3")
	s.load(2, 0, first[:len(first)-1], "truncated")
	s.expect(2, 2, []string{s.file(first), s.file(second)})
	list := s.chained()
	e := list[slices.IndexFunc(list, func(e events.Event) bool { return e.Actor == "dan" })]
	if e.Value("AUDTRAIL_HASH") != c.Hash.String() || e.Value("AUDTRAIL_ID") != "3" || e.Time != int64(c.Timestamp) || e.Outcome != events.Denied {
		t.Errorf("got %+v", e)
	}
}

func recordStream(t *testing.T, records ...func() *flowrecord.Record) string {
	var out bytes.Buffer
	w := flowrecord.NewWriter(&out)
	for _, record := range records {
		rig.Must(t, w.Write(record()))
	}
	rig.Must(t, w.Flush())
	return out.String()
}

func TestOwnEventsFromArchiveAndRecords(t *testing.T) {
	origin, s := newSite(t), newSite(t)
	span := origin.Collect(t, events.Log{Host: "web1", ID: 7}, events.Event{Time: 5, Actor: "ann"}, events.Event{Time: 6, Actor: "bob"})
	origin.AwaitArchived(t)
	build := func(record chain.Record) func() *flowrecord.Record {
		var e events.Event
		_, err := e.Decode(record.Body)
		rig.Must(t, err)
		return func() *flowrecord.Record { return new(recordfiles.Builder).Build(&e, &record) }
	}
	records := recordStream(t, build(span.Records[0]), build(span.Records[1]))

	s.load(1, 0, strings.ReplaceAll(records, "bob", "eve"), "disagrees")
	s.expect(1, 1, []string{origin.ArchiveDir})
	s.load(0, 2, records)
	origin.load(0, 2, records)
	if e := s.chained()[1]; e.Host != "web1" || e.Seq != 2 || e.Actor != "bob" || e.Value("AUDTRAIL_LOG_ID") != "7" || e.Value("AUDTRAIL_HASH") != span.Records[1].Hash.String() {
		t.Errorf("got %+v", e)
	}
}

func TestForeignRecordsGoToTheirHosts(t *testing.T) {
	descriptor, err := flowrecord.NewDescriptor("linux/wtmp", flowrecord.Field{Type: flowrecord.TypeString, Name: "hostname"},
		flowrecord.Field{Type: flowrecord.TypeDatetime, Name: "ts"}, flowrecord.Field{Type: flowrecord.TypeString, Name: "user"})
	rig.Must(t, err)
	on := func(host string) func() *flowrecord.Record {
		values := []flowrecord.Value{flowrecord.String(host), flowrecord.Time(time.Unix(9, 0)), flowrecord.String("ann")}
		return func() *flowrecord.Record { return &flowrecord.Record{Descriptor: descriptor, Values: values} }
	}
	s, records := newSite(t), recordStream(t, on("a"), on("b"), on("a"))
	s.load(3, 0, records)
	s.load(0, 3, records)
	s.host = "a"
	if list := s.chained(); len(list) != 2 || list[0].Actor != "ann" || list[0].Action != "linux/wtmp" || list[0].Time != 9e9 {
		t.Errorf("got %+v", list)
	}
	s.host = "case 12"
	if s.load(3, 0, records); len(s.chained()) != 3 {
		t.Errorf("%d events under the given host", len(s.chained()))
	}
}

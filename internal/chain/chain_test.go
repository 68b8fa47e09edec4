package chain_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"testing"

	"golang.org/x/mod/sumdb/tlog"
	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

var log = events.Log{Host: "web-1", ID: 7}

func add(head *chain.Head, event events.Event) (chain.Record, events.Event) {
	event.Host, event.LogID = log.Host, log.ID
	body, err := event.Append(nil)
	if err != nil {
		panic(err)
	}
	return head.Add(&event, string(body)), event
}

func sampleHead() chain.Head {
	head := chain.Head{Kind: chain.Pushed}
	for _, seq := range []uint64{1, 2, 3, 9, 300} {
		add(&head, events.Event{Seq: seq, Time: 1700000000000000000, Actor: "a\x1fb", Target: "\xff"})
	}
	return head
}

func TestRecordsFormAnAudtrailChainUnderAnRFC6962Tree(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		head := chain.Head{Kind: chain.Pushed}
		var checker codec.Chain
		var tree []tlog.Hash
		read := tlog.HashReaderFunc(func(indexes []int64) (hashes []tlog.Hash, _ error) {
			for _, i := range indexes {
				hashes = append(hashes, tree[i])
			}
			return hashes, nil
		})
		for id, seq := range rapid.SliceOfNDistinct(rapid.Uint64Range(1, 90), 1, 40, rapid.ID).Draw(t, "seqs") {
			text := string(rapid.SliceOfN(rapid.SampledFrom([]byte("a\x1f\xff\xc3\xa9")), 0, 4).Draw(t, "text"))
			before := head.Link
			record, event := add(&head, events.Event{Seq: seq, Time: rapid.Int64Range(0, 50).Draw(t, "time"), Actor: text, Action: text, Target: text})
			trail := record.Trail(&event, nil)
			if err := checker.Check(&trail); err != nil {
				t.Fatal(err)
			}
			if id > 0 && record.Timestamp != max(uint64(event.Time), before.Timestamp+1) || record.Digest != sha256.Sum256([]byte(record.Body)) {
				t.Fatalf("record %d: timestamp %d or digest is wrong", id, record.Timestamp)
			}
			stored, _ := tlog.StoredHashes(int64(id), record.Hash[:], read)
			tree = append(tree, stored...)
			if root, err := tlog.TreeHash(int64(id+1), read); err != nil || codec.Hash(root) != head.Frontier.Root() {
				t.Fatalf("root at %d differs from sumdb's: %v", id+1, err)
			}
		}
		if parsed, err := chain.ParseHead(head.Append(nil)); err != nil || !parsed.Equal(head) {
			t.Fatalf("the head does not round-trip: %v", err)
		}
	})
}

func TestRecordEscapesWhatAudtrailCannotHold(t *testing.T) {
	record, event := add(new(chain.Head), events.Event{Seq: 1, Actor: "é\x1f", Target: "x\xff"})
	trail := record.Trail(&event, nil)
	if want := fmt.Sprintf(`x\xff#sha256:%x`, sha256.Sum256([]byte(record.Body))); trail.Actor != `é\x1f` || trail.Target != want {
		t.Errorf("got %q and %q", trail.Actor, trail.Target)
	}
}

// The sample pins the hashes too: the same events must give the same head for ever.
func TestGoldenHead(t *testing.T) {
	head, err := chain.ParseHead(testenv.Golden(t, "head-v1.bin", sampleHead().Append(nil)))
	if err != nil || !head.Equal(sampleHead()) {
		t.Errorf("got %+v, %v", head, err)
	}
}

func TestRunMustEndInItsHead(t *testing.T) {
	run := chain.Run{}
	record, _ := add(&run.After, events.Event{Seq: 1})
	run.Batch = chain.Span{Log: log, Records: []chain.Record{record}}.Pack()
	if span, err := run.Expand(); err != nil || span.Records[0] != record {
		t.Fatal(span, err)
	}
	run.After.Hash[0]++
	if _, err := run.Expand(); !errors.Is(err, chain.ErrBrokenRun) {
		t.Fatal(err)
	}
}

func FuzzParseHead(f *testing.F) {
	f.Add(sampleHead().Append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		if head, err := chain.ParseHead(data); err == nil && !bytes.Equal(head.Append(nil), data) {
			t.Fatal("the head does not round-trip")
		}
	})
}

func TestCacheSharesOnlyTheVerySameRun(t *testing.T) {
	run := chain.Run{}
	record, _ := add(&run.After, events.Event{Seq: 1})
	span := chain.Span{Log: log, Records: []chain.Record{record}}
	run.Batch = span.Pack()
	cache := chain.NewCache(2)
	cache.Offer(&run, span)
	damaged := run
	damaged.Batch.Data = bytes.Repeat([]byte{1}, len(run.Batch.Data))
	if _, err := cache.Expand(&damaged); err == nil {
		t.Error("a damaged run passed on the strength of its hash")
	}
	for reader, wantShared := range []bool{true, true, false} {
		got, err := cache.Expand(&run)
		if err != nil || got.Records[0] != record || (&got.Records[0] == &span.Records[0]) != wantShared {
			t.Errorf("reader %d: %v", reader, err)
		}
	}
}

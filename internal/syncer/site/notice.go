package site

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/events"
)

// Actions of the notices.
const (
	ActionConflict = "sync.conflict"
	ActionDiverged = "sync.diverged"
	ActionLowestID = "sync.lowest_id"
)

const (
	// remembered is how many of the latest notices are never written again.
	remembered = 100_000
	// A notice takes up to about 6 KiB, so this many stay within bus.BatchTarget.
	noticesPerBatch = 128
	noticeAttempts  = 32
	noticeIDField   = "NOTICE_ID"
)

type noticeID [16]byte

type notice struct {
	id    noticeID
	event events.Event
}

// newNotice makes a notice about log. Notices with the same action, log and
// facts are one finding, whichever peer led to it. Details add nothing to that.
func newNotice(action string, outcome events.Outcome, from string, log events.Log, message string, facts []events.Field, details ...events.Field) notice {
	digest := sha256.Sum256(fmt.Appendf(nil, "%s %v %q", action, log, facts))
	n := notice{id: noticeID(digest[:])}
	fields := slices.Concat(facts, details, []events.Field{
		{Name: "MESSAGE", Value: message},
		{Name: "LOG_HOST", Value: log.Host},
		number("LOG_NUMBER", log.ID),
		{Name: noticeIDField, Value: hex.EncodeToString(n.id[:])},
	})
	events.SortFields(fields)
	n.event = events.Event{
		Time: time.Now().UnixNano(), Type: events.TypeNotice, Actor: strings.Clone(from), Action: action,
		Target: fmt.Sprintf("%s/%d", log.Host, log.ID), Outcome: outcome, Fields: fields,
	}
	return n
}

func number(name string, n uint64) events.Field {
	return events.Field{Name: name, Value: strconv.FormatUint(n, 10)}
}

// noticed caches the ids in the notice log, which is what replicas share.
type noticed struct {
	sync.Mutex
	// The log has been read up to the seq read.
	read          uint64
	recent, older map[noticeID]bool
}

func (n *noticed) has(id noticeID) bool { return n.recent[id] || n.older[id] }

func (n *noticed) add(id noticeID) {
	if n.recent == nil || len(n.recent) >= remembered {
		n.recent, n.older = map[noticeID]bool{}, n.recent
	}
	n.recent[id] = true
}

// record chains the notices that the log does not hold yet.
func (s *Site) record(ctx context.Context, notices ...notice) error {
	for batch := range slices.Chunk(notices, noticesPerBatch) {
		if err := s.recordBatch(ctx, batch); err != nil {
			return fmt.Errorf("record notice: %w", err)
		}
	}
	return nil
}

func (s *Site) recordBatch(ctx context.Context, notices []notice) error {
	s.noticed.Lock()
	defer s.noticed.Unlock()
	log := s.NoticeLog()
	for range noticeAttempts {
		tip, err := s.Bus.Head(ctx, log)
		if err != nil {
			return err
		}
		if err := s.readNotices(ctx, tip); err != nil {
			return err
		}
		last := tip.Seqs.Max()
		var fresh []events.Event
		var ids []noticeID
		for _, n := range notices {
			if !s.noticed.has(n.id) && !slices.Contains(ids, n.id) {
				last++
				n.event.Host, n.event.LogID, n.event.Seq = log.Host, log.ID, last
				fresh, ids = append(fresh, n.event), append(ids, n.id)
			}
		}
		if len(fresh) == 0 {
			return nil
		}
		batch, err := events.NewBatch(log, fresh)
		if err != nil {
			return err
		}
		receipt, err := s.Bus.Submit(ctx, bus.Submission{Kind: chain.Pushed, Batch: batch, Before: tip.Link})
		if err != nil {
			return err
		} else if receipt.Refused != "" && receipt.Refused != bus.RefusedDiverged {
			return errors.New(receipt.Detail)
		}
		for i := range fresh {
			if receipt.Added.Contains(fresh[i].Seq) {
				s.noticed.add(ids[i])
			}
		}
		// Otherwise another replica came first, or ours arrived twice. The log will tell.
		if receipt.Added.Count() == uint64(len(fresh)) {
			s.noticed.read = last
			return nil
		}
	}
	return fmt.Errorf("other replicas came first %d times; try again", noticeAttempts)
}

// readNotices learns what other replicas wrote.
func (s *Site) readNotices(ctx context.Context, tip bus.Tip) error {
	last := tip.Seqs.Max()
	if last == s.noticed.read {
		return nil
	}
	if last < s.noticed.read {
		// The broker has lost writes, so the cache may hold what the log does not.
		s.noticed.read, s.noticed.recent, s.noticed.older = 0, nil, nil
	}
	held, err := s.Held(ctx, tip)
	if err != nil {
		return err
	}
	known := events.RangeSet{{Last: max(s.noticed.read, last-min(last, remembered))}}
	err = s.Events(ctx, tip.Log, held[0].Readable.Subtract(known), func(e *events.Event) error {
		if raw, err := hex.DecodeString(e.Value(noticeIDField)); err == nil && len(raw) == len(noticeID{}) {
			s.noticed.add(noticeID(raw))
		}
		return nil
	})
	if err == nil {
		s.noticed.read = last
	}
	return err
}

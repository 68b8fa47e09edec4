package site

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/logsync"
)

// Keys of the syncers' bucket start with the format's version, and end in a host
// and a log id. Each value is a lowest id's line, whose number is 0 for a mark.
const (
	lowestPrefix   = "v1.lowest."
	divergedPrefix = "v1.diverged."

	stateTimeout = 30 * time.Second
)

// originPrefix starts the marks on logs whose origin the peer has said it is.
func originPrefix(peer string) string {
	digest := sha256.Sum256([]byte(peer))
	return fmt.Sprintf("v1.origin.%x.", digest[:16])
}

func hostPrefix(prefix, host string) string { return prefix + escape.Token(host) + "." }

func stateKey(prefix string, log events.Log) string {
	return fmt.Sprint(hostPrefix(prefix, log.Host), log.ID)
}

// withBucket bounds the time that use may take.
func (s *Site) withBucket(ctx context.Context, use func(context.Context, jetstream.KeyValue) error) error {
	ctx, cancel := context.WithTimeout(ctx, stateTimeout)
	defer cancel()
	bucket, err := s.Bus.SyncBucket(ctx)
	if err == nil {
		err = use(ctx, bucket)
	}
	if err != nil {
		return fmt.Errorf("syncers' shared state: %w", err)
	}
	return nil
}

// entries returns the values under a prefix, in the order of their logs.
func (s *Site) entries(ctx context.Context, prefix string) (values []logsync.LowestID, err error) {
	err = s.withBucket(ctx, func(ctx context.Context, bucket jetstream.KeyValue) error {
		watcher, err := bucket.Watch(ctx, prefix+">", jetstream.IgnoreDeletes())
		if err != nil {
			return err
		}
		defer func() { _ = watcher.Stop() }() // The server drops an abandoned watcher by itself.
		for entry := range watcher.Updates() {
			if entry == nil {
				return nil
			}
			value, err := logsync.ParseLowestID(string(entry.Value()))
			if err != nil {
				return fmt.Errorf("key %s: %w", entry.Key(), err)
			}
			values = append(values, value)
		}
		return errors.New("the broker stopped answering")
	})
	// A key that changed during the listing is there twice. The higher number stays.
	slices.Reverse(values)
	slices.SortStableFunc(values, func(a, b logsync.LowestID) int { return a.Log.Compare(b.Log) })
	return slices.CompactFunc(values, func(a, b logsync.LowestID) bool { return a.Log == b.Log }), err
}

func (s *Site) mark(ctx context.Context, prefix string, log events.Log) error {
	return s.withBucket(ctx, func(ctx context.Context, bucket jetstream.KeyValue) error {
		_, err := bucket.PutString(ctx, stateKey(prefix, log), logsync.LowestID{Log: log}.String())
		return err
	})
}

// RememberOrigin notes that peer is the origin of log, so that it cannot later
// pass off a shorter history as that of a relay which is behind.
func (s *Site) RememberOrigin(ctx context.Context, peer string, log events.Log) error {
	return s.mark(ctx, originPrefix(peer), log)
}

// Origins returns the logs that RememberOrigin was told of for peer.
func (s *Site) Origins(ctx context.Context, peer string) (map[events.Log]bool, error) {
	marks, err := s.entries(ctx, originPrefix(peer))
	origins := make(map[events.Log]bool, len(marks))
	for _, mark := range marks {
		origins[mark.Log] = true
	}
	return origins, err
}

// Acknowledge clears every mark of divergence, and forgets of which logs peer
// is the origin. The notices stay in the chain.
func (s *Site) Acknowledge(ctx context.Context, peer string) error {
	for _, prefix := range []string{divergedPrefix, originPrefix(peer)} {
		marks, err := s.entries(ctx, prefix)
		if err != nil {
			return err
		}
		for _, mark := range marks {
			err := s.withBucket(ctx, func(ctx context.Context, bucket jetstream.KeyValue) error {
				return bucket.Delete(ctx, stateKey(prefix, mark.Log))
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// LowestIDs returns the lowest ids that peers have sent for host, or for all hosts if it is empty.
func (s *Site) LowestIDs(ctx context.Context, host string) ([]logsync.LowestID, error) {
	if host == "" {
		return s.entries(ctx, lowestPrefix)
	}
	return s.entries(ctx, hostPrefix(lowestPrefix, host))
}

// RaiseLowestIDs records the ids that are higher than those held, as ACE does. It deletes nothing.
func (s *Site) RaiseLowestIDs(ctx context.Context, from string, ids []logsync.LowestID) error {
	return s.withBucket(ctx, func(ctx context.Context, bucket jetstream.KeyValue) error {
		var higher []logsync.LowestID
		var notices []notice
		for _, id := range ids {
			if held, _, err := lowestID(ctx, bucket, id.Log); err != nil {
				return err
			} else if id.Seq > held {
				message := fmt.Sprintf("a peer no longer wants the events of %v below %d; nothing was deleted", id.Log, id.Seq)
				higher = append(higher, id)
				notices = append(notices, newNotice(ActionLowestID, events.Success, from, id.Log, message, []events.Field{number("LOWEST_ID", id.Seq)}))
			}
		}
		if err := s.record(ctx, notices...); err != nil {
			return err
		}
		// A crash here leaves notices of ids that are not in force. The peer sends them again.
		var group errgroup.Group
		group.SetLimit(parallelCommits)
		for _, id := range higher {
			group.Go(func() error { return raise(ctx, bucket, id) })
		}
		return group.Wait()
	})
}

func raise(ctx context.Context, bucket jetstream.KeyValue, id logsync.LowestID) error {
	for {
		held, revision, err := lowestID(ctx, bucket, id.Log)
		if err != nil || held >= id.Seq {
			return err
		}
		if revision == 0 {
			_, err = bucket.Create(ctx, stateKey(lowestPrefix, id.Log), []byte(id.String()))
		} else {
			_, err = bucket.Update(ctx, stateKey(lowestPrefix, id.Log), []byte(id.String()), revision)
		}
		if !errors.Is(err, jetstream.ErrKeyExists) && !errors.Is(err, jetstream.ErrKeyRevisionMismatch) {
			return err
		}
	}
}

func lowestID(ctx context.Context, bucket jetstream.KeyValue, log events.Log) (seq, revision uint64, err error) {
	entry, err := bucket.Get(ctx, stateKey(lowestPrefix, log))
	if errors.Is(err, jetstream.ErrKeyNotFound) {
		return 0, 0, nil
	} else if err != nil {
		return 0, 0, err
	}
	id, err := logsync.ParseLowestID(string(entry.Value()))
	return id.Seq, entry.Revision(), err
}

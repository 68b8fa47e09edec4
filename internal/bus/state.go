package bus

import (
	"context"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Entry is a value in the state bucket.
type Entry struct {
	Value    []byte
	Revision uint64
	// Time is when the broker stored it, in nanoseconds since the Unix epoch.
	Time int64
}

// GetState returns a key's latest value, or ErrNotFound.
func (b *Bus) GetState(ctx context.Context, key string) (Entry, error) {
	msg, err := b.get(ctx, stateStream, getRequest{LastFor: statePrefix + key})
	return Entry{Value: msg.Data, Revision: msg.Seq, Time: msg.Time.UnixNano()}, err
}

// PutState stores a value.
func (b *Bus) PutState(ctx context.Context, key string, value []byte) error {
	_, err := b.publish(ctx, &nats.Msg{Subject: statePrefix + key, Data: value})
	return err
}

// SwapState stores a value if the key is still at revision, where 0 means absent.
// It returns the new revision, or ErrConflict.
func (b *Bus) SwapState(ctx context.Context, key string, revision uint64, value []byte) (uint64, error) {
	return b.publish(ctx, &nats.Msg{Subject: statePrefix + key, Data: value},
		jetstream.WithExpectLastSequencePerSubject(revision))
}

// SyncBucket returns the bucket that syncers share.
func (b *Bus) SyncBucket(ctx context.Context) (jetstream.KeyValue, error) {
	if err := b.Connected(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	bucket, err := b.js.KeyValue(ctx, syncBucket)
	if err != nil {
		return nil, fmt.Errorf("open bucket %s: %w", syncBucket, err)
	}
	return bucket, nil
}

// HeldVolumes lists the volumes that have a HeldKey.
func (b *Bus) HeldVolumes(ctx context.Context) ([]string, error) {
	subjects, err := b.subjects(ctx, stateStream, statePrefix+HeldKey("*"))
	var volumes []string
	for subject := range subjects {
		volumes = append(volumes, strings.TrimPrefix(subject, statePrefix+HeldKey("")))
	}
	return volumes, err
}

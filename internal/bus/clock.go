package bus

import (
	"context"
	"time"
)

// Now returns the broker's time, which is what stored times are to be compared with.
func (b *Bus) Now(ctx context.Context) (time.Time, error) {
	stream, err := b.stream(ctx, ChainedStream)
	if err != nil {
		return time.Time{}, err
	}
	return stream.CachedInfo().TimeStamp, nil
}

// RawWait returns how long the oldest message in RAW has waited for a chainer.
func (b *Bus) RawWait(ctx context.Context) (time.Duration, error) {
	stream, err := b.stream(ctx, RawStream)
	if err != nil {
		return 0, err
	}
	info := stream.CachedInfo()
	if info.State.Msgs == 0 || info.State.FirstTime.IsZero() {
		return 0, nil
	}
	return max(info.TimeStamp.Sub(info.State.FirstTime), 0), nil
}

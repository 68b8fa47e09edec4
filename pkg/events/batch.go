package events

import (
	"fmt"
	"runtime"
	"sync"
	"unsafe"

	"github.com/klauspost/compress/zstd"
)

const (
	// BatchVersion is the first element of every encoded batch.
	BatchVersion = 1
	// MaxBatchSize bounds a batch's events before compression.
	MaxBatchSize = MaxEventSize + 1<<20
	// MaxBatchEvents bounds the events in a batch.
	MaxBatchEvents = 1 << 16
	// MaxBatchData bounds a batch's events after compression.
	MaxBatchData = MaxBatchSize + 1<<20

	batchElements = 6
	// A batch is read whole, so a long window would only cost memory.
	compressionWindow = 256 << 10
	// The widest window that zstd's own tool uses below its "ultra" levels.
	maxForeignWindow = 8 << 20
)

// Batch holds events of one log, compressed together.
type Batch struct {
	Log Log
	// Count is the number of events, and Size the sum of their encodings' sizes.
	Count, Size int
	// Data is one or more zstd frames around the concatenated encodings.
	Data []byte
}

var compressor = sync.OnceValue(func() *zstd.Encoder {
	encoder, err := zstd.NewWriter(nil,
		zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithWindowSize(compressionWindow),
		zstd.WithEncoderCRC(false), zstd.WithSingleSegment(false),
		zstd.WithEncoderConcurrency(min(runtime.GOMAXPROCS(0), 4)))
	if err != nil {
		panic(err) // The options are constants.
	}
	return encoder
})

var decompressor = sync.OnceValue(func() *zstd.Decoder {
	decoder, err := zstd.NewReader(nil, zstd.WithDecodeAllCapLimit(true),
		zstd.WithDecoderMaxWindow(maxForeignWindow), zstd.WithDecoderConcurrency(0))
	if err != nil {
		panic(err) // The options are constants.
	}
	return decoder
})

// Pack makes a batch of count events whose encodings are concatenated in encoded.
func Pack(log Log, count int, encoded []byte) Batch {
	data := compressor().EncodeAll(encoded, make([]byte, 0, len(encoded)/8+512))
	return Batch{Log: log, Count: count, Size: len(encoded), Data: data}
}

// NewBatch encodes and packs events, which must all be of log.
func NewBatch(log Log, list []Event) (Batch, error) {
	var encoded []byte
	for i := range list {
		if list[i].Log() != log {
			return Batch{}, fmt.Errorf("%w: event of log %v in a batch of %v", ErrInvalid, list[i].Log(), log)
		}
		var err error
		if encoded, err = list[i].Append(encoded); err != nil {
			return Batch{}, err
		}
	}
	batch := Pack(log, len(list), encoded)
	return batch, batch.Validate()
}

// Extend adds the events of next, a batch of the same log, without recompressing.
func (b *Batch) Extend(next Batch) {
	b.Count += next.Count
	b.Size += next.Size
	b.Data = append(b.Data, next.Data...)
}

// Validate checks the batch's log and sizes against their limits.
func (b Batch) Validate() error {
	if b.Count < 0 || b.Count > MaxBatchEvents || b.Size < 0 || b.Size > MaxBatchSize || len(b.Data) > MaxBatchData {
		return fmt.Errorf("%w: batch of %d events in %d bytes is over the limit of %d events or %d bytes",
			ErrInvalid, b.Count, b.Size, MaxBatchEvents, MaxBatchSize)
	}
	return b.Log.Validate()
}

// Each calls visit with every event and its encoding. The event is reused
// between calls; its text and the encoding may be kept.
func (b Batch) Each(visit func(event *Event, encoded string) error) error {
	rest, err := b.unpack()
	if err != nil {
		return err
	}
	var event Event
	for i := range b.Count {
		n, err := event.Decode(rest)
		if err != nil {
			return fmt.Errorf("event %d of batch: %w", i, err)
		}
		if event.Log() != b.Log {
			return fmt.Errorf("%w: event of log %v in a batch of %v", ErrInvalid, event.Log(), b.Log)
		}
		if err := visit(&event, rest[:n]); err != nil {
			return err
		}
		rest = rest[n:]
	}
	if rest != "" {
		return fmt.Errorf("%w: %d bytes follow the batch's last event", ErrInvalid, len(rest))
	}
	return nil
}

func (b Batch) unpack() (string, error) {
	if err := b.Validate(); err != nil {
		return "", err
	}
	// The decoder is faster with 16 bytes of slack.
	plain, err := decompressor().DecodeAll(b.Data, make([]byte, 0, b.Size+16))
	if err != nil {
		return "", fmt.Errorf("%w: decompress batch: %w", ErrInvalid, err)
	}
	if len(plain) != b.Size {
		return "", fmt.Errorf("%w: batch holds %d bytes but declares %d", ErrInvalid, len(plain), b.Size)
	}
	// Nothing else refers to plain, so it never changes.
	return unsafe.String(unsafe.SliceData(plain), len(plain)), nil
}

// Append appends the msgpack array [1, host, log id, count, size, data] to dst.
func (b Batch) Append(dst []byte) []byte {
	dst = appendUint(appendArray(dst, batchElements), BatchVersion)
	dst = appendUint(appendBin(dst, b.Log.Host), b.Log.ID)
	dst = appendUint(appendUint(dst, uint64(b.Count)), uint64(b.Size))
	return appendBin(dst, unsafe.String(unsafe.SliceData(b.Data), len(b.Data)))
}

// ParseBatch reads what Append wrote, which must fill src. Data points into src.
func ParseBatch(src []byte) (Batch, error) {
	r := reader{src: unsafe.String(unsafe.SliceData(src), len(src))}
	elements, version := r.array(), r.uint()
	if r.problem == "" && version != BatchVersion {
		return Batch{}, fmt.Errorf("%w: batch version %d is not known to this release; upgrade auditline", ErrInvalid, version)
	}
	r.require(elements == batchElements, "wrong number of elements")
	host, id := r.bin(), r.uint()
	count, size := min(r.uint(), MaxBatchEvents+1), min(r.uint(), MaxBatchSize+1)
	data := r.bin()
	r.require(r.pos == len(src), "trailing bytes")
	r.require(len(host) <= MaxHostSize, "host too long")
	if r.problem != "" {
		return Batch{}, fmt.Errorf("%w: batch: %s at byte %d", ErrInvalid, r.problem, r.problemAt)
	}
	b := Batch{
		Log:   Log{Host: string([]byte(host)), ID: id},
		Count: int(count), Size: int(size),
		Data: src[len(src)-len(data) : len(src) : len(src)],
	}
	return b, b.Validate()
}

package bus

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/stage"
)

// Keys in CHAINED's metadata.
const (
	metaVersion    = "auditline.version"
	metaDeployment = "auditline.deployment"
	metaPartitions = "auditline.partitions"
	metaState      = "auditline.state"

	layoutVersion = "1"
)

// State is how far a deployment's streams can be trusted.
type State string

// The states.
const (
	// Original streams have been there since the deployment began.
	Original State = "original"
	// Restoring streams lack heads that archives have, so nothing may be chained.
	Restoring State = "restoring"
	// Restored streams were rebuilt from archives.
	Restored State = "restored"
)

const (
	maxPartitions = 256
	minStreamSize = 1 << 20
	// RawPerHost bounds one host's messages in RAW, so it cannot crowd out the others.
	RawPerHost = 64
	// Old dead letters give way to new ones, since refusing them would stall a stage.
	deadPerHost = 1000
	stateSize   = 256 << 20
)

var (
	// ErrNoDeployment means that the broker has none of our streams.
	ErrNoDeployment = errors.New("the broker has no auditline streams: start a chainer, or run `auditline init`; if the broker lost its store, run `auditline restore --broker`")
	// ErrRestoring means that a restore has begun and not ended.
	ErrRestoring = errors.New("the broker is being restored: let `auditline restore --broker` finish, or run it again")
)

// Deployment is what is fixed when the streams are made.
type Deployment struct {
	ID         string
	Partitions int
	State      State
}

// Layout holds the settings that streams are made with.
type Layout struct {
	Partitions  int        `envconfig:"AUDITLINE_PARTITIONS" default:"16" desc:"Partitions that hosts hash onto, and so the most replicas that a stage can use. Fixed when the streams are made."`
	Replicas    int        `envconfig:"AUDITLINE_STREAM_REPLICAS" default:"1" desc:"Copies of each stream: 3 on a NATS cluster."`
	RawSize     stage.Size `envconfig:"AUDITLINE_RAW_SIZE" default:"512MiB" desc:"Size at which RAW pushes back on collectors and peers."`
	ChainedSize stage.Size `envconfig:"AUDITLINE_CHAINED_SIZE" default:"4GiB" desc:"Size at which CHAINED pushes back on chainers. It bounds how long a sink may be down."`
	DeadSize    stage.Size `envconfig:"AUDITLINE_DEAD_SIZE" default:"128MiB" desc:"Size of the dead-letter stream, which drops its oldest letters when full."`
}

// Validate checks each setting's range.
func (l Layout) Validate() error {
	switch {
	case l.Partitions < 1 || l.Partitions > maxPartitions:
		return fmt.Errorf("AUDITLINE_PARTITIONS: %d is not between 1 and %d", l.Partitions, maxPartitions)
	case l.Replicas < 1 || l.Replicas > 5:
		return fmt.Errorf("AUDITLINE_STREAM_REPLICAS: %d is not between 1 and 5", l.Replicas)
	case min(l.RawSize, l.ChainedSize, l.DeadSize) < minStreamSize:
		return errors.New("AUDITLINE_RAW_SIZE, AUDITLINE_CHAINED_SIZE and AUDITLINE_DEAD_SIZE must each be at least 1MiB")
	}
	return nil
}

// Chainers stop at CHAINED's size. The server allows more, because making room
// starts with writing: idle logs' heads are restated before old messages go.
const fixedReserve = 2 * MaxPayload

func withReserve(size int64) int64    { return size + size/4 + fixedReserve }
func withoutReserve(size int64) int64 { return max(size-fixedReserve, minStreamSize) / 5 * 4 }

// NewDeploymentID returns a random id.
func NewDeploymentID() string { return strings.ToLower(rand.Text()[:16]) }

// Load reads the deployment. It must succeed once before streams are used.
func (b *Bus) Load(ctx context.Context) (Deployment, error) {
	stream, err := b.stream(ctx, ChainedStream)
	if err != nil {
		return Deployment{}, err
	}
	meta := stream.CachedInfo().Config.Metadata
	d := Deployment{ID: meta[metaDeployment], State: State(meta[metaState])}
	d.Partitions, err = strconv.Atoi(meta[metaPartitions])
	if err != nil || d.ID == "" || d.Partitions < 1 || d.Partitions > maxPartitions {
		return Deployment{}, fmt.Errorf("stream %s was not made by auditline: give auditline a NATS account of its own", ChainedStream)
	}
	if meta[metaVersion] != layoutVersion {
		return Deployment{}, fmt.Errorf("the streams have layout %q, which this release does not know: upgrade auditline", meta[metaVersion])
	}
	b.deployment.Store(&d)
	if d.State == Restoring {
		return d, ErrRestoring
	}
	return d, nil
}

// Await calls Load until it succeeds or ctx ends, and reports each failure to waiting.
func (b *Bus) Await(ctx context.Context, log *slog.Logger, waiting func(error)) (d Deployment, err error) {
	err = retry.Until(ctx, log, "finding the streams", func() error {
		if d, err = b.Load(ctx); err != nil {
			waiting(err)
		}
		return err
	})
	return d, err
}

// Deployment returns what Load or Hello last found.
func (b *Bus) Deployment() Deployment {
	if d := b.deployment.Load(); d != nil {
		return *d
	}
	return Deployment{}
}

func (b *Bus) partitions() (int, error) {
	if n := b.Deployment().Partitions; n > 0 {
		return n, nil
	}
	return 0, ErrNoDeployment
}

// Create makes the streams of a deployment. If another process makes them at
// the same time, one of the two ids wins; Load tells which.
func (b *Bus) Create(ctx context.Context, layout Layout, id string, state State) error {
	return b.provision(ctx, layout, Deployment{ID: id, Partitions: layout.Partitions, State: state}, false)
}

// Update gives an existing deployment new sizes, replicas and state.
func (b *Bus) Update(ctx context.Context, layout Layout, state State) error {
	d, err := b.Load(ctx)
	if err != nil && !errors.Is(err, ErrRestoring) {
		return err
	}
	// The server would meet a lower limit by dropping messages.
	for name, size := range map[string]stage.Size{RawStream: layout.RawSize, ChainedStream: layout.ChainedSize} {
		usage, err := b.Usage(ctx, name)
		if err != nil && !errors.Is(err, ErrNoDeployment) {
			return err
		}
		if usage.Bytes > uint64(size) && usage.Limit > uint64(size) {
			return fmt.Errorf("stream %s holds %d bytes, more than the new limit of %d: wait until it has shrunk", name, usage.Bytes, size)
		}
	}
	d.State = state
	return b.provision(ctx, layout, d, true)
}

func (b *Bus) provision(ctx context.Context, layout Layout, d Deployment, update bool) error {
	if err := errors.Join(layout.Validate(), b.Connected()); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 6*requestTimeout)
	defer cancel()
	makeBucket, makeStream := b.js.CreateKeyValue, b.js.CreateStream
	if update {
		makeBucket, makeStream = b.js.CreateOrUpdateKeyValue, b.js.CreateOrUpdateStream
	}
	for _, bucket := range []string{stateBucket, syncBucket} {
		_, err := makeBucket(ctx, jetstream.KeyValueConfig{Bucket: bucket, Replicas: layout.Replicas, MaxBytes: stateSize})
		if err != nil && !errors.Is(err, jetstream.ErrBucketExists) {
			return fmt.Errorf("make bucket %s: %w", bucket, err)
		}
	}
	for _, config := range streamConfigs(layout, d) {
		config.Replicas = layout.Replicas
		if _, err := makeStream(ctx, config); err != nil && !errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
			return fmt.Errorf("make stream %s: %w", config.Name, err)
		}
	}
	return nil
}

// streamConfigs puts CHAINED last, so that finding it means that the rest exists.
func streamConfigs(layout Layout, d Deployment) []jetstream.StreamConfig {
	// Only partitions that are consumed, or a host could leave messages there for good.
	var rawSubjects []string
	for partition := range d.Partitions {
		rawSubjects = append(rawSubjects, rawPrefix+strconv.Itoa(partition)+".*.*")
	}
	return []jetstream.StreamConfig{{
		Name: RawStream, Subjects: rawSubjects,
		Retention: jetstream.WorkQueuePolicy, MaxBytes: int64(layout.RawSize), MaxMsgsPerSubject: RawPerHost,
		Discard: jetstream.DiscardNew, DiscardNewPerSubject: true, DenyDelete: true, DenyPurge: true,
	}, {
		Name: DeadStream, Subjects: []string{deadPrefix + "*.*"},
		MaxBytes: int64(layout.DeadSize), MaxMsgsPerSubject: deadPerHost, Discard: jetstream.DiscardOld,
	}, {
		Name: ChainedStream, Subjects: []string{chainedPrefix + "*.*.*"},
		MaxBytes: withReserve(int64(layout.ChainedSize)), Discard: jetstream.DiscardNew, DenyDelete: true,
		Metadata: map[string]string{
			metaVersion: layoutVersion, metaDeployment: d.ID,
			metaPartitions: strconv.Itoa(d.Partitions), metaState: string(d.State),
		},
	}}
}

// Destroy deletes the streams and all that is in them.
func (b *Bus) Destroy(ctx context.Context) error {
	// CHAINED last, so that an interrupted run is not taken for a clean broker.
	for _, name := range []string{stateStream, syncStream, RawStream, DeadStream, ChainedStream} {
		if err := b.js.DeleteStream(ctx, name); err != nil && !errors.Is(err, jetstream.ErrStreamNotFound) {
			return fmt.Errorf("delete stream %s: %w", name, err)
		}
	}
	return nil
}

package chainer

import (
	"errors"
	"fmt"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/stage"
)

// Settings configure a chainer.
type Settings struct {
	bus.Settings
	bus.Layout

	ArchiveDir  string        `envconfig:"AUDITLINE_ARCHIVE_DIR" default:"/var/lib/auditline/archive" desc:"Folder for segments and checkpoints. Replicas may share it."`
	SegmentSize stage.Size    `envconfig:"AUDITLINE_SEGMENT_SIZE" default:"64MiB" desc:"Size at which a segment ends."`
	SegmentAge  time.Duration `envconfig:"AUDITLINE_SEGMENT_AGE" default:"24h" desc:"Age at which a segment ends."`
	SigningKey  stage.Secret  `envconfig:"AUDITLINE_SIGNING_KEY" desc:"Private key from auditline keygen. Without one, nothing is signed."`
	EarlierKeys []string      `envconfig:"AUDITLINE_EARLIER_KEY_FILES" desc:"Files with the public keys that signed this archive before, separated by commas."`
	Adopt       bool          `envconfig:"AUDITLINE_ADOPT_ARCHIVE" default:"false" desc:"Sign an archive that no known key vouches for, as it is. Verify it first, and set this for one start only."`

	CreateStreams bool          `envconfig:"AUDITLINE_CREATE_STREAMS" default:"true" desc:"Make the streams if the broker has none and the archive is new. Otherwise auditline init makes them."`
	Sinks         []string      `envconfig:"AUDITLINE_SINKS" default:"clickhouse,records" desc:"Sinks, beside the archive, that must have taken a message before it leaves CHAINED."`
	Retention     time.Duration `envconfig:"AUDITLINE_RETENTION" default:"24h" desc:"How long messages that every sink has taken stay in CHAINED, while it is under half full."`
	ForgetAfter   time.Duration `envconfig:"AUDITLINE_FORGET_HOSTS_AFTER" default:"168h" desc:"How long a silent collector is still expected."`

	// Spans, if set, is shared with an exporter in the same process.
	Spans *chain.Cache `ignored:"true"`
}

// Validate checks each setting's range.
func (s Settings) Validate() error {
	for _, sink := range s.Sinks {
		if sink != bus.SinkClickHouse && sink != bus.SinkRecords {
			return fmt.Errorf("AUDITLINE_SINKS: %q is neither %s nor %s", sink, bus.SinkClickHouse, bus.SinkRecords)
		}
	}
	switch {
	case s.ArchiveDir == "":
		return errors.New("AUDITLINE_ARCHIVE_DIR: name a folder")
	case s.SegmentSize <= 0 || s.SegmentAge <= 0:
		return errors.New("AUDITLINE_SEGMENT_SIZE and AUDITLINE_SEGMENT_AGE must be above zero")
	case s.Retention < 0 || s.ForgetAfter < 0:
		return errors.New("AUDITLINE_RETENTION and AUDITLINE_FORGET_HOSTS_AFTER must not be negative")
	}
	return s.Layout.Validate()
}

func (s Settings) keys() (signer *checkpoint.Signer, earlier checkpoint.Keys, err error) {
	if s.SigningKey != "" {
		if signer, err = checkpoint.ParseSigner(string(s.SigningKey)); err != nil {
			return nil, nil, fmt.Errorf("AUDITLINE_SIGNING_KEY: %w", err)
		}
	}
	if len(s.EarlierKeys) > 0 {
		if earlier, err = checkpoint.LoadKeys(s.EarlierKeys...); err != nil {
			return nil, nil, fmt.Errorf("AUDITLINE_EARLIER_KEY_FILES: %w", err)
		}
	}
	return signer, earlier, nil
}

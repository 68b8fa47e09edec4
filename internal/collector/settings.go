package collector

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/filter"
)

// What to do with datagrams while the spool is full.
const (
	whenFullDrop  = "drop"
	whenFullBlock = "block"
)

const minSpoolSize = 64 << 10

// Settings configure a collector.
type Settings struct {
	bus.Settings

	Host string `envconfig:"AUDITLINE_HOST" desc:"Name of this host's logs. Empty means the kernel's host name."`

	Socket       string   `envconfig:"AUDITLINE_SOCKET" desc:"Datagram socket to make, unless systemd passes one."`
	Forward      string   `envconfig:"AUDITLINE_FORWARD_SOCKET" desc:"journald's socket, if it should get a copy of each datagram."`
	JournalDirs  []string `envconfig:"AUDITLINE_JOURNAL_DIRS" desc:"Journal folders to follow, separated by commas: usually /var/log/journal,/run/log/journal."`
	JournalSince string   `envconfig:"AUDITLINE_JOURNAL_SINCE" default:"start" desc:"Where a first run begins in the journal: start or now."`
	FezFiles     []string `envconfig:"AUDITLINE_FEZ_FILES" desc:"Files of fez JSON lines to follow, separated by commas."`

	Filter filter.Filter `envconfig:"AUDITLINE_FILTER" desc:"Take only the entries that match this filter."`
	Rules  []string      `envconfig:"AUDITLINE_RULES_FILES" desc:"Rule files, tried before the built-in rules, separated by commas."`

	SpoolDir   string        `envconfig:"AUDITLINE_SPOOL_DIR" default:"/var/lib/auditline/spool" desc:"Folder that keeps events until an archive has them."`
	SpoolSize  stage.Size    `envconfig:"AUDITLINE_SPOOL_SIZE" default:"1GiB" desc:"Size at which the spool is full."`
	WhenFull   string        `envconfig:"AUDITLINE_SPOOL_FULL" default:"drop" desc:"drop datagrams and record how many, or block their senders. Followed files always wait."`
	Drain      time.Duration `envconfig:"AUDITLINE_DRAIN_TIMEOUT" default:"5s" desc:"How long a stop waits for spooled events to be chained."`
	AbandonLog uint64        `envconfig:"AUDITLINE_ABANDON_LOG" desc:"Id of a log whose head is lost for good. Its unconfirmed events move to a new log."`
}

// Validate checks each setting's range.
func (s Settings) Validate() error {
	switch {
	case len(s.Host) > events.MaxHostSize:
		return fmt.Errorf("AUDITLINE_HOST: over the limit of %d bytes", events.MaxHostSize)
	case s.WhenFull != whenFullDrop && s.WhenFull != whenFullBlock:
		return fmt.Errorf("AUDITLINE_SPOOL_FULL: %q is neither drop nor block", s.WhenFull)
	case s.JournalSince != "start" && s.JournalSince != "now":
		return fmt.Errorf("AUDITLINE_JOURNAL_SINCE: %q is neither start nor now", s.JournalSince)
	case s.SpoolSize < minSpoolSize:
		return errors.New("AUDITLINE_SPOOL_SIZE: must be at least 64KiB")
	case s.SpoolDir == "":
		return errors.New("AUDITLINE_SPOOL_DIR: name a folder")
	}
	return nil
}

func (s Settings) host() (string, error) {
	if s.Host != "" {
		return s.Host, nil
	}
	host, err := os.Hostname()
	if err != nil || host == "" {
		return "", errors.Join(errors.New("the machine has no host name: set AUDITLINE_HOST"), err)
	}
	return host, nil
}

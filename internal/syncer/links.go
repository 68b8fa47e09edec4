package syncer

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/url"
	"strings"
	"time"

	"github.com/auditline/auditline/internal/retry"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer/access"
	"github.com/auditline/auditline/internal/syncer/peer"
	"github.com/auditline/auditline/internal/syncer/site"
)

// A failing peer is tried at pauses that double up to this many intervals.
const maxBackoff = 16

// PeerSettings name the peers to sync with.
type PeerSettings struct {
	Peers     stage.Secret  `envconfig:"AUDITLINE_PEERS" desc:"Peers to sync with, separated by commas or lines. Each is a URL, then push, pull or both, then any of token-file=, ca-file=, cert-file=, key-file= and host=PATTERN."`
	PeerToken stage.Secret  `envconfig:"AUDITLINE_PEER_TOKEN" desc:"Bearer token for the peers that have no credential of their own."`
	Interval  time.Duration `envconfig:"AUDITLINE_SYNC_INTERVAL" default:"30s" desc:"Pause between syncs with a peer."`
}

// link is one configured peer.
type link struct {
	Plan
	config peer.Config
	peer   *peer.Peer
}

func (s PeerSettings) links() ([]link, error) {
	var links []link
	for line := range strings.SplitSeq(string(s.Peers), "\n") {
		for entry := range strings.SplitSeq(strings.Join(access.Words(line), " "), ",") {
			words := strings.Fields(entry)
			if len(words) == 0 {
				continue
			}
			l, err := parseLink(words)
			if err != nil {
				return nil, fmt.Errorf("AUDITLINE_PEERS: peer %d: %w", len(links)+1, err)
			}
			if l.config.CertFile == "" {
				l.config.Token = s.PeerToken
			}
			links = append(links, l)
		}
	}
	return links, nil
}

// parseLink quotes nothing in its errors, since any word may be a misplaced password.
func parseLink(words []string) (link, error) {
	l := link{config: peer.Config{URL: words[0]}}
	files := map[string]*string{
		"token-file": &l.config.TokenFile, "ca-file": &l.config.CAFile, "cert-file": &l.config.CertFile, "key-file": &l.config.KeyFile,
	}
	for i, word := range words[1:] {
		name, escaped, _ := strings.Cut(word, "=")
		switch value, _ := url.PathUnescape(escaped); {
		case word == "push":
			l.Push = true
		case word == "pull":
			l.Pull = true
		case value != "" && name == "host":
			l.Hosts = append(l.Hosts, value)
		case value != "" && files[name] != nil:
			*files[name] = value
		default:
			return link{}, fmt.Errorf("word %d: want push, pull, host=PATTERN, or token-file, ca-file, cert-file or key-file with =PATH", i+2)
		}
	}
	if !l.Push && !l.Pull {
		return link{}, errors.New("write push, pull or both after the URL")
	}
	return l, nil
}

func (s PeerSettings) dialLinks() ([]link, error) {
	links, err := s.links()
	for i := range links {
		if links[i].peer, err = peer.Dial(links[i].config); err != nil {
			return nil, fmt.Errorf("AUDITLINE_PEERS: peer %d: %w", i+1, err)
		}
	}
	return links, err
}

// keepSynced syncs with one peer until ctx ends.
func keepSynced(ctx context.Context, local *site.Site, l link, interval time.Duration, m *metrics) {
	defer l.peer.Close()
	name := l.peer.String()
	log := local.Log.With("peer", name)
	succeeded, failed := m.rounds.WithLabelValues(name, "success"), m.rounds.WithLabelValues(name, "failure")
	lastSuccess := m.lastSuccess.WithLabelValues(name)
	for pause := interval; ; {
		report, err := Sync(ctx, local, l.peer, l.Plan)
		if ctx.Err() != nil {
			return
		}
		m.moved.WithLabelValues(name, "push").Add(float64(report.Pushed))
		m.moved.WithLabelValues(name, "pull").Add(float64(report.Pulled))
		// One bad log must not slow the others, so a round that moved events is no reason to wait.
		if err == nil || report.Pushed+report.Pulled > 0 {
			pause = interval
		} else {
			pause = min(2*pause, maxBackoff*interval)
		}
		if err != nil {
			failed.Inc()
			log.Warn("sync failed", "error", err, "retry_in", pause.String())
		} else {
			succeeded.Inc()
			lastSuccess.SetToCurrentTime()
			log.Debug("synced", "pushed", report.Pushed, "pulled", report.Pulled)
		}
		// Replicas drift apart, and so seldom fetch the same records.
		if !retry.Sleep(ctx, pause-rand.N(pause/4+1)) {
			return
		}
	}
}

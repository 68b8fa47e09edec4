// Package site writes what peers send into this deployment: events, copies of
// chains, lowest ids, and notices of whatever disagrees with what is held.
package site

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/history"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/pkg/events"
)

// NoticeHost has the syncer's own log. No peer can write it, and it is not synced.
const NoticeHost = "auditline:syncer"

// Site is one deployment, as the syncer sees it. It is safe for concurrent use.
type Site struct {
	history.History
	metrics *metrics
	noticed noticed
}

// New returns the site behind b, with the given archive folders mounted.
func New(b *bus.Bus, archives []string, env stage.Env) *Site {
	s := &Site{History: history.History{Bus: b, Archives: archives, Log: env.Log}}
	s.metrics = newMetrics(env.Metrics, s)
	return s
}

// NoticeLog returns the log of this deployment's notices.
func (s *Site) NoticeLog() events.Log {
	digest := sha256.Sum256([]byte(s.Bus.Deployment().ID))
	return events.Log{Host: NoticeHost, ID: max(1, binary.BigEndian.Uint64(digest[:])&events.MaxLogID)}
}

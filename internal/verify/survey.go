package verify

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/pkg/events"
)

// volume is a volume with its inventory, read before any of its segments.
type volume struct {
	archive.Volume
	// inventory is nil if there is none that can be read.
	inventory *archive.Inventory
	entries   map[string]*archive.Entry
}

// logKey names a log's folders among the volumes of one deployment.
type logKey struct{ deployment, path string }

// logPlan is where one log should be looked for.
type logPlan struct {
	logKey
	volumes []*volume
	anchors []Anchor
}

// survey is one look at the volumes.
type survey struct {
	volumes  []*volume
	logs     map[logKey]*logPlan
	findings []Finding
	notes    []string
}

func (r *run) survey(folders []string) (*survey, error) {
	located, err := archive.Locate(folders...)
	if err != nil {
		return nil, err
	}
	s := &survey{logs: map[logKey]*logPlan{}}
	for _, found := range located {
		v, err := r.readVolume(s, found)
		if err != nil {
			return nil, err
		}
		s.volumes = append(s.volumes, v)
	}
	r.checkSiblings(s)
	for _, v := range s.volumes {
		paths, strays, err := v.LogPaths()
		if err != nil {
			return nil, err
		}
		s.findings, s.notes = sortStrays(strays, s.findings, s.notes)
		identity, err := archive.Identify(v.Dir)
		if err != nil {
			return nil, err
		}
		for _, path := range slices.AppendSeq(paths, maps.Keys(v.entries)) {
			if _, wanted := r.Below[path]; v.Covers(path) && (wanted || r.Below == nil) {
				if plan := s.plan(logKey{identity.Deployment, path}); !slices.Contains(plan.volumes, v) {
					plan.volumes = append(plan.volumes, v)
				}
			}
		}
	}
	return s, s.placeAnchors(r.Anchors)
}

func (s *survey) plan(key logKey) *logPlan {
	if s.logs[key] == nil {
		s.logs[key] = &logPlan{logKey: key}
	}
	return s.logs[key]
}

func (r *run) readVolume(s *survey, found archive.Volume) (*volume, error) {
	v := &volume{Volume: found, entries: map[string]*archive.Entry{}}
	signed, inventory, err := found.ReadInventory()
	var damage *archive.Damage
	switch {
	case errors.As(err, &damage):
		s.findings = append(s.findings, damageFinding(Changed, damage))
		return v, nil
	case err != nil:
		return nil, err
	case signed == nil && !found.HoldsAnything():
		return v, nil
	case signed == nil && (r.Partial || found.Only != "" && !r.KeyChecked):
		s.notes = append(s.notes, fmt.Sprintf("%s has no inventory, so a deleted log or last segment would not show", found.Dir))
		return v, nil
	case signed == nil:
		s.findings = append(s.findings, Finding{Problem: Missing, File: found.InventoryPath(),
			Message: "the inventory is missing; if this is a copy of part of an archive, pass --partial"})
		return v, nil
	}
	if err := r.trusts(signed); err != nil {
		s.findings = append(s.findings, Finding{Problem: Untrusted, File: found.InventoryPath(), Message: "the inventory is " + err.Error()})
	}
	v.inventory = &inventory
	for i := range inventory.Entries {
		v.entries[archive.LogPath(inventory.Entries[i].Log)] = &inventory.Entries[i]
	}
	return v, nil
}

func (r *run) checkSiblings(s *survey) {
	known := map[archive.Identity]bool{}
	for _, v := range s.volumes {
		if v.inventory != nil {
			known[v.inventory.Identity] = true
		}
	}
	for _, v := range s.volumes {
		if v.inventory == nil {
			continue
		}
		for _, sibling := range v.inventory.Siblings {
			identity := archive.Identity{Volume: sibling, Deployment: v.inventory.Deployment}
			if known[identity] {
				continue
			}
			if known[identity] = true; r.Partial {
				s.notes = append(s.notes, fmt.Sprintf("volume %s was not given, so what it holds was not checked", sibling))
			} else {
				s.findings = append(s.findings, Finding{Problem: Missing, File: v.InventoryPath(), Message: fmt.Sprintf(
					"volume %s is missing: it was deleted, or not given; give every volume, or pass --partial", sibling)})
			}
		}
	}
}

// sortStrays makes a finding of each unknown file that a tool would take for a part of the archive.
func sortStrays(strays []string, findings []Finding, notes []string) ([]Finding, []string) {
	for _, path := range strays {
		if archive.IsSidecar(path) || filepath.Ext(path) == archive.TrailSuffix {
			findings = append(findings, Finding{Problem: Misplaced, File: path, Message: "the file is no part of any log: it was added, renamed or moved"})
		} else {
			notes = append(notes, path+" is no part of the archive, and was not checked")
		}
	}
	return findings, notes
}

// placeAnchors gives each anchor to its log, which need not exist any more.
func (s *survey) placeAnchors(anchors []Anchor) error {
	deployments := map[string]bool{}
	for _, v := range s.volumes {
		if v.inventory != nil {
			deployments[v.inventory.Deployment] = true
		}
	}
	for key := range s.logs {
		deployments[key.deployment] = true
	}
	for _, anchor := range anchors {
		key := logKey{anchor.Deployment, archive.LogPath(anchor.Log)}
		if anchor.Deployment == "" {
			if len(deployments) > 1 {
				return errors.New("the paths hold several deployments: compare one at a time with a peer")
			}
			for key.deployment = range deployments { //nolint:revive // There is at most one.
			}
		}
		inScope := slices.ContainsFunc(s.volumes, func(v *volume) bool { return v.Covers(key.path) })
		if inScope && (s.logs[key] != nil || !anchor.Optional) {
			plan := s.plan(key)
			plan.anchors = append(plan.anchors, anchor)
		}
	}
	return nil
}

// look describes the log's files, so that a change between two looks shows. It also returns their size.
func (p *logPlan) look() (description string, size int64) {
	var text strings.Builder
	for _, v := range p.volumes {
		if v.inventory != nil {
			text.WriteString(v.inventory.Time.Format(time.RFC3339Nano))
		}
		entries, _ := os.ReadDir(filepath.Join(v.Dir, p.path)) // The check reports the error.
		for _, entry := range entries {
			if info, err := entry.Info(); err == nil {
				fmt.Fprint(&text, entry.Name(), info.Size(), info.ModTime().UnixNano())
				size += info.Size()
			}
		}
	}
	return text.String(), size
}

// name returns the log that the folder should hold, or else what its path suggests.
func (p *logPlan) name() (log events.Log, certain bool) {
	for _, v := range p.volumes {
		if entry := v.entries[p.path]; entry != nil {
			return entry.Log, true
		}
	}
	if len(p.anchors) > 0 {
		return p.anchors[0].Log, true
	}
	id, _ := strconv.ParseUint(filepath.Base(p.path), 10, 64)
	return events.Log{Host: filepath.Dir(p.path), ID: id}, false
}

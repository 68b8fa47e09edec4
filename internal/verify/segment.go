package verify

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/codec"
)

// pieceSize is how many bytes of a segment one goroutine takes at a time.
const pieceSize = 2 << 20

// segmentCheck checks one segment of a log.
type segmentCheck struct {
	archive.Segment
	parent *logCheck
	volume *volume
	// entry is the log's in the volume's inventory, or nil.
	entry *archive.Entry

	hasCheckpoint bool
	// committed is the id up to which a checkpoint or the inventory promises records.
	committed uint64
	// damage is what kept the segment from being opened.
	damage   *archive.Damage
	index    archive.Index
	start    observation
	pieces   []*piece
	findings []Finding
	claims   []claim

	// sound is the id after the last record that is as written, and accounted
	// the id after the last that is sound or has been reported.
	sound, accounted uint64
}

// listed reports whether the inventory knows the segment.
func (s *segmentCheck) listed() bool { return s.entry != nil && s.entry.Held.Contains(s.First) }

// mayGrow reports whether a writer may have been at the segment since the inventory.
func (s *segmentCheck) mayGrow() bool {
	inventory := s.volume.inventory
	return inventory != nil && !inventory.Closed && (!s.listed() || s.entry.Last == s.First && !s.entry.Sealed)
}

func (s *segmentCheck) found(problem Problem, record uint64, file string, offset int64, message string) {
	s.findings = append(s.findings, Finding{Problem: problem, Record: record, File: file, Offset: offset, Message: message})
}

// outline reads the checkpoint and then the headers, so the files hold at least what it covers.
func (s *segmentCheck) outline() error {
	s.committed = s.First
	if s.listed() && s.entry.Last == s.First {
		s.committed = s.entry.End.Next
	}
	if err := s.readCheckpoint(); err != nil {
		return err
	}
	files, err := s.Open()
	if errors.As(err, &s.damage) {
		return nil
	} else if err != nil {
		return err
	}
	defer files.Close()
	c, header := s.parent, &files.Header
	var moved *archive.Damage
	if errors.As(files.Belongs(c.path), &moved) {
		s.found(Misplaced, s.First, moved.Path, 0, moved.Problem)
		return nil
	}
	if c.log, c.kind = header.Log, header.Head.Kind; header.Deployment != c.deployment {
		s.found(Misplaced, s.First, s.Bodies(), 0, fmt.Sprintf("the segment is of deployment %q, not %q", header.Deployment, c.deployment))
	}
	if s.entry != nil && s.entry.Kind != header.Head.Kind {
		s.found(Changed, s.First, s.Bodies(), 0, fmt.Sprintf("the segment says that the log is %v, and the inventory that it is %v", header.Head.Kind, s.entry.Kind))
	}
	if info, err := os.Stat(s.Bodies()); err == nil && info.ModTime().After(c.report.written) {
		c.report.written = info.ModTime()
	}
	s.start = observe(&header.Head, s.Bodies(), 0)
	if s.index, err = files.Index(); err != nil {
		return err
	}
	for _, stretch := range s.index.Stretches {
		if n := len(s.pieces); n > 0 && s.pieces[n-1].size() < pieceSize {
			s.pieces[n-1].to = stretch.To
		} else {
			s.pieces = append(s.pieces, &piece{from: stretch.From, to: stretch.To})
		}
		s.pieces[len(s.pieces)-1].last = stretch.To == s.index.End
	}
	return nil
}

func (s *segmentCheck) readCheckpoint() error {
	c := s.parent
	signed, parsed, err := s.ReadCheckpoint()
	var damage *archive.Damage
	s.hasCheckpoint = signed != nil || err != nil
	switch {
	case errors.As(err, &damage):
		s.findings = append(s.findings, damageFinding(Changed, damage))
		return nil
	case signed == nil:
		return err
	}
	s.committed = max(s.committed, parsed.Size)
	if err := c.trusts(signed); err != nil {
		s.found(Untrusted, s.First, s.Checkpoint(), 0, "the checkpoint is "+err.Error())
	} else if archive.LogPath(parsed.Log) != c.path || parsed.Deployment != c.deployment || parsed.Size <= s.First {
		s.found(Misplaced, s.First, s.Checkpoint(), 0, fmt.Sprintf(
			"renamed or moved: the checkpoint is of log %v at size %d in deployment %q", parsed.Log, parsed.Size, parsed.Deployment))
	} else {
		if parsed.Size < s.committed {
			s.found(RolledBack, parsed.Size, s.Checkpoint(), 0, fmt.Sprintf("an older checkpoint was put back: the inventory has the segment end at %d", s.committed))
		}
		s.claims = append(s.claims, claim{size: parsed.Size, root: parsed.Root, file: s.Checkpoint(), what: "the checkpoint", signed: signed, segment: s})
	}
	return nil
}

// conclude turns what the pieces saw into findings, heads and claims of the log.
func (s *segmentCheck) conclude() {
	c := s.parent
	s.sound, s.accounted = s.First, s.First
	// A prune removes the AUDTRAIL file first, and may be interrupted or under way.
	if _, err := os.Stat(s.Trail()); s.First < c.floor && errors.Is(err, fs.ErrNotExist) {
		c.note("files of a pruned segment are left; `auditline prune` removes them: " + s.Base)
		return
	}
	end, damage := s.index.End, s.damage
	if s.start.file != "" {
		c.heads = append(c.heads, s.start)
	}
	for _, piece := range s.pieces {
		c.heads = append(c.heads, piece.heads...)
		if piece.damage != nil {
			end, damage = piece.reached, piece.damage
			break
		}
	}
	if damage == nil {
		damage = s.index.Rest
	}
	s.sound = max(s.First, end.Next)
	s.judge(end, damage)
	if s.accounted = s.sound; len(s.findings) > 0 {
		s.accounted = max(s.sound, s.committed, s.index.End.Next)
	}
	c.claims = append(c.claims, s.claims...)
	c.report.findings = append(c.report.findings, s.findings...)
}

// judge tells a torn or unsigned tail from tampering. The segment is sound up to end.
func (s *segmentCheck) judge(end archive.Position, damage *archive.Damage) {
	inventory := s.volume.inventory
	outlined := s.start.file != ""
	switch {
	case damage != nil && s.mayGrow() && s.sound >= s.committed:
		s.parent.report.TornBytes += max(sizeOf(s.Trail())-end.Trail, 0) + max(sizeOf(s.Bodies())-end.Bodies, 0)
	case damage != nil && strings.Contains(damage.Problem, "missing"):
		s.findings = append(s.findings, damageFinding(Missing, damage))
	case damage != nil:
		s.findings = append(s.findings, damageFinding(Changed, damage))
	case !outlined:
	case s.sound < s.committed:
		s.found(Missing, s.sound, s.Trail(), end.Trail, fmt.Sprintf(
			"the tail was cut: the segment ends here, and lacks %s", idRange(between(s.sound, s.committed)[0])))
	case inventory != nil && inventory.Closed && !s.listed():
		s.found(Misplaced, s.First, s.Trail(), 0, "the segment was added after the archive was closed: the inventory does not list it")
	case inventory != nil && !s.mayGrow() && s.sound > s.committed && len(s.claims) > 0:
		s.found(Untrusted, s.committed, s.Trail(), s.offsetOf(s.committed), fmt.Sprintf(
			"no checkpoint covers %s of this finished segment: records were added, or an older checkpoint was put back", idRange(between(s.committed, s.sound)[0])))
	}
	if !s.hasCheckpoint && (s.listed() || !s.mayGrow() && (inventory != nil || s.parent.KeyChecked)) {
		s.found(Missing, s.First, s.Checkpoint(), 0, "the segment's checkpoint is missing")
	}
}

func sizeOf(path string) int64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return info.Size()
}

// offsetOf finds a record in the AUDTRAIL file, for a finding.
func (s *segmentCheck) offsetOf(id uint64) int64 {
	file, err := os.Open(s.Trail())
	if err != nil {
		return 0
	}
	defer file.Close()
	reader, err := codec.NewReader(file)
	if err != nil {
		return 0
	}
	for {
		if record, err := reader.Next(); err != nil || record.ID >= id {
			return reader.Offset()
		}
	}
}

// piece is consecutive stretches of a segment.
type piece struct {
	from, to archive.Position
	last     bool

	heads   []observation
	reached archive.Position
	damage  *archive.Damage
}

func (p *piece) size() int64 { return p.to.Trail - p.from.Trail + p.to.Bodies - p.from.Bodies }

// walk checks the piece, and notes the head at each of sizes that it reaches.
func (p *piece) walk(segment archive.Segment, sizes []uint64) error {
	p.reached = p.from
	files, err := segment.Open()
	if err == nil {
		defer files.Close()
		err = p.read(files, sizes)
	}
	if errors.As(err, &p.damage) {
		return nil
	}
	return err
}

func (p *piece) read(files *archive.Files, sizes []uint64) error {
	cursor, err := files.Seek(p.from)
	if err != nil {
		return err
	}
	passed, _ := slices.BinarySearch(sizes, p.from.Next+1)
	for sizes = sizes[passed:]; cursor.At.Next < p.to.Next; p.reached = cursor.At {
		block, err := cursor.Next()
		if err != nil {
			return err
		}
		for ; len(sizes) > 0 && sizes[0] <= cursor.At.Next; sizes = sizes[1:] {
			var head chain.Head
			if head, err = block.HeadAt(sizes[0]); err != nil {
				return err
			}
			p.heads = append(p.heads, observe(&head, files.Trail(), p.reached.Trail))
		}
	}
	if p.last {
		return nil
	}
	return cursor.CheckStoredHead()
}

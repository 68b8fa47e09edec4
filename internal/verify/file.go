package verify

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/auditline/auditline/internal/archive"
	"github.com/auditline/auditline/internal/progress"
	"github.com/auditline/auditline/internal/proof"
	"github.com/auditline/auditline/internal/textin"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/flowrecord"
)

// checkFile finds a file's format by its content, or else by its name, since a changed header is a finding.
func (r *run) checkFile(ctx context.Context, path string) error {
	segment, named := archive.SegmentOf(path)
	switch suffix := filepath.Ext(path); {
	case archive.HasBodies(path),
		named && (suffix == archive.BodiesSuffix || suffix == archive.CheckpointSuffix),
		named && suffix == archive.TrailSuffix && (sizeOf(segment.Checkpoint()) > 0 || sizeOf(segment.Volume().InventoryPath()) > 0):
		return r.checkSegment(ctx, segment, named)
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	bar := progress.New("verifying", sizeOf(path))
	defer bar.Clear()
	stream, err := textin.Decompress(&watched{ctx, file, bar})
	if err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	defer stream.Close()
	start, _ := stream.Peek(len(flowrecord.Header)) // Reading on reports the error.
	switch {
	case bytes.HasPrefix(start, []byte(codec.Magic)) || filepath.Ext(path) == archive.TrailSuffix:
		return r.checkTrail(path, stream, segment.First)
	case string(start) == flowrecord.Header:
		r.RecordFiles = append(r.RecordFiles, path)
		return nil
	}
	stream.DecodeText()
	if start, _ = stream.Peek(textin.BufferSize); proof.Sniff(start) {
		return r.checkProof(path, stream)
	}
	return fmt.Errorf("%s is not an AUDTRAIL, RECORDSTREAM or proof file; for an archive, give its folder", path)
}

// watched shows progress, and ends a long read when the context does.
type watched struct {
	ctx context.Context
	src io.Reader
	bar *progress.Bar
}

func (w *watched) Read(p []byte) (int, error) {
	if err := w.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := w.src.Read(p)
	w.bar.Add(int64(n))
	return n, err
}

// checkSegment checks one of our segments by itself, with its volume's inventory if it lies in one.
func (r *run) checkSegment(ctx context.Context, segment archive.Segment, named bool) error {
	var s survey
	place := segment.Volume()
	v, key := &volume{Volume: place}, logKey{path: place.Only}
	if named && sizeOf(place.InventoryPath()) > 0 {
		var err error
		if v, err = r.readVolume(&s, place); err != nil {
			return err
		}
	}
	if v.inventory != nil {
		key.deployment = v.inventory.Deployment
	} else if files, err := segment.Open(); err == nil {
		files.Close()
		key, segment.First = logKey{files.Header.Deployment, archive.LogPath(files.Header.Log)}, files.Header.Head.Next
	} else if signed, parsed, _ := segment.ReadCheckpoint(); signed != nil {
		key = logKey{parsed.Deployment, archive.LogPath(parsed.Log)}
	}
	bar := progress.New("verifying", sizeOf(segment.Trail())+sizeOf(segment.Bodies()))
	defer bar.Clear()
	check := &logCheck{run: r, logPlan: &logPlan{logKey: key, volumes: []*volume{v}}, report: &logReport{}, bar: bar, partial: true, single: &segment}
	if err := check.check(ctx); err != nil {
		return err
	}
	r.add(s.findings...)
	r.collect([]*logReport{check.report})
	r.note(segment.Trail() + " was checked by itself: a missing segment before or after it would not show")
	return nil
}

// checkTrail checks the chain of a file that has no bodies. A segment's name gives the id that it starts at.
func (r *run) checkTrail(path string, stream *textin.Stream, first uint64) error {
	end := codec.Chain{Next: first}
	if first > 0 {
		start, _ := stream.Peek(textin.BufferSize)
		const prevHashAt = codec.HeaderSize + 4 + 8 + 8 + 1
		copy(end.Hash[:], start[min(prevHashAt, len(start)):])
		r.note(fmt.Sprintf("%s starts at record %d: the records before it were not checked", path, first))
	}
	err := end.Verify(stream)
	var fault *codec.Error
	switch {
	case errors.As(err, &fault):
		r.add(Finding{Problem: Changed, Record: end.Next, File: path, Offset: fault.Offset, Message: fault.Err.Error()})
	case errors.Is(err, textin.ErrTruncated):
		r.add(Finding{Problem: Changed, Record: end.Next, File: path, Offset: sizeOf(path), Message: err.Error()})
	case err != nil:
		return fmt.Errorf("read %s: %w", path, err)
	case r.KeyChecked:
		r.add(Finding{Problem: Untrusted, Record: first, File: path, Message: "no checkpoint lies beside the file, so the key vouches for nothing in it; leave out --key to check the chain alone"})
	}
	r.Records += end.Next - first
	r.Checked = append(r.Checked, fmt.Sprintf("%s: %s in a %v chain that ends in %v", path, count(end.Next-first, "record"), end.Algorithm, end.Hash))
	r.note(path + " has no bodies beside it, so only its records were checked")
	return nil
}

func (r *run) checkProof(path string, stream io.Reader) error {
	file, err := proof.Read(stream)
	if errors.Is(err, proof.ErrMalformed) {
		r.add(Finding{Problem: Changed, File: path, Message: err.Error()})
		return nil
	} else if err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	held := 0
	for _, log := range file.Logs {
		signed := []byte(log.Checkpoint)
		if err := r.trusts(signed); err != nil {
			r.add(Finding{Problem: Untrusted, File: path, Message: "the checkpoint is " + err.Error()})
			continue
		}
		for i := range log.Events {
			item := &log.Events[i]
			event, state, err := item.Check(signed)
			if err != nil {
				r.add(Finding{Problem: Changed, Record: item.Record.ID, File: path, Message: err.Error()}.of(state.Log))
				continue
			}
			r.Proven, held = append(r.Proven, provenEvent(&event, item, state.Deployment, state.Size)), held+1
		}
	}
	r.Records += uint64(held)
	r.Checked = append(r.Checked, fmt.Sprintf("%s: %s with an inclusion proof", path, count(held, "event")))
	return nil
}

func provenEvent(event *events.Event, item *proof.Event, deployment string, size uint64) ProvenEvent {
	proven := ProvenEvent{
		Deployment: deployment, Host: event.Host, LogID: event.LogID, Seq: event.Seq, ID: item.Record.ID, Size: size,
		Time: time.Unix(0, event.Time).UTC(), Actor: event.Actor, Action: event.Action, Target: event.Target,
		Outcome: event.Outcome.String(), Fields: []ProvenField{}, hash: codec.Hash(item.Record.Hash),
	}
	for _, field := range event.Fields {
		proven.Fields = append(proven.Fields, ProvenField(field))
	}
	return proven
}

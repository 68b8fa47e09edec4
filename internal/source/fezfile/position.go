package fezfile

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"
)

const (
	positionVersion = 1
	// tailSize is how much text before the offset must be unchanged. It holds a
	// record's correlation id and time.
	tailSize = 256
	// maxFinished keeps a position to a few kilobytes.
	maxFinished = 48
)

// fingerprint is the start of a SHA-256 digest. Zero stands for none.
type fingerprint uint64

func fingerprintOf(text []byte) fingerprint {
	sum := sha256.Sum256(text)
	return fingerprint(binary.BigEndian.Uint64(sum[:]))
}

// position says how far the files have been read.
type position struct {
	Version int `json:"version"`
	// File is the fingerprint of the first line of the file being read.
	File fingerprint `json:"file"`
	// Offset counts bytes, after decompression, and Lines the line ends among them.
	Offset int64       `json:"offset"`
	Lines  int64       `json:"lines"`
	Tail   fingerprint `json:"tail"`
	// Skipping is set inside a line that is too long.
	Skipping bool `json:"skipping,omitempty"`
	// Finished lists the latest files that are done with. So are all that were
	// last modified up to Horizon.
	Finished []finished `json:"finished,omitempty"`
	Horizon  int64      `json:"horizon,omitempty"`
}

type finished struct {
	File     fingerprint `json:"file"`
	Modified int64       `json:"modified"`
}

func (p *position) encode() []byte {
	p.Version = positionVersion
	encoded, _ := json.Marshal(p) // numbers always encode
	return encoded
}

func decodePosition(stored []byte) (position, error) {
	var p position
	err := json.Unmarshal(stored, &p)
	if p.Version > positionVersion {
		return p, fmt.Errorf("the stored position has version %d, which this release does not know: upgrade auditline", p.Version)
	}
	if err != nil || p.Version != positionVersion || p.Offset < 0 {
		return p, fmt.Errorf("the stored position %.80q is damaged: follow the file under another path to start afresh", stored)
	}
	return p, nil
}

// finish notes a file as read, and starts afresh.
func (p *position) finish(id fingerprint, modified int64) {
	*p = position{Finished: append(p.Finished, finished{File: id, Modified: modified}), Horizon: p.Horizon}
	if len(p.Finished) > maxFinished {
		p.Horizon = max(p.Horizon, p.Finished[0].Modified)
		p.Finished = slices.Delete(p.Finished, 0, 1)
	}
}

// isNew reports whether none of a rotated file has been read.
func (p *position) isNew(id fingerprint, modified int64) bool {
	return modified > p.Horizon && (id != p.File || p.Offset == 0) &&
		!slices.ContainsFunc(p.Finished, func(f finished) bool { return f.File == id })
}

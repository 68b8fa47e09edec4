package check

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// maxRecords is far above any run, and bounds the memory that a wild id can take.
const maxRecords = 1 << 27

func (c *checker) readArchive(volume int, dir string) error {
	trails, err := filepath.Glob(filepath.Join(dir, "*", "*", "*.audtrail"))
	problems := []error{err}
	for _, path := range trails {
		if err := c.readSegment(volume, path); err != nil {
			problems = append(problems, fmt.Errorf("%s: %w", path, err))
		}
	}
	return errors.Join(problems...)
}

// readSegment goes through an AUDTRAIL file and its bodies side by side.
func (c *checker) readSegment(volume int, path string) error {
	trailData, errTrail := os.ReadFile(path)
	bodyData, errBodies := os.ReadFile(strings.TrimSuffix(path, ".audtrail") + ".bodies")
	if err := errors.Join(errTrail, errBodies); err != nil {
		return err
	}
	trail, bodies := cursor{rest: trailData}, cursor{rest: bodyData}
	if string(trail.take(16)) != "AUDTRAIL\x01\x00\x00\x00\x00\x00\x00\x00" || string(bodies.take(8)) != "AUDBODY\x01" {
		return errors.New("unknown header")
	}
	bodies.take(bodies.size() + 4)
	for bodies.more() {
		header := cursor{rest: bodies.take(76)}
		header.take(16)
		bodies.take(header.size()) // the stored head
		batch := bodies.take(header.size())
		if bodies.overrun {
			break
		}
		if err := eachEvent(batch, func(e *event, body []byte) { c.takeRecord(volume, trail.sized(), e, body) }); err != nil {
			return err
		}
	}
	if bodies.overrun || trail.overrun || trail.more() {
		return errors.New("records and bodies do not end together")
	}
	return nil
}

func (c *checker) takeRecord(volume int, data []byte, e *event, body []byte) {
	frame := cursor{rest: data}
	idBytes, timestamp, outcome := frame.take(8), frame.take(8), frame.take(1)
	prevHash, hash := frame.take(32), frame.take(32)
	actor, action, target := frame.sized(), frame.sized(), frame.sized()
	log, id := e.log(), short(idBytes)
	if frame.overrun || frame.more() || id >= maxRecords {
		c.find(Archive, Altered, log, "the frame of seq %d", int(e.seq))
		return
	}
	sum := sha256.Sum256(bytes.Join([][]byte{idBytes, timestamp, actor, action, target, outcome, prevHash}, []byte{0x1f}))
	digest := sha256.Sum256(body)
	// The load has no text that a record would have to escape.
	fullTarget := hex.AppendEncode(append(bytes.Clone(e.target), "#sha256:"...), digest[:])
	if !bytes.Equal(hash, sum[:]) || !bytes.Equal(target, fullTarget) ||
		!bytes.Equal(actor, e.actor) || !bytes.Equal(action, e.action) || uint64(outcome[0]) != e.outcome {
		c.find(Archive, Altered, log, "record %d, which does not fit its hash or its body", int(id))
	}
	r := e.record()
	r.timestamp, r.body, r.hash, r.prevHash = short(timestamp), short(digest[:]), short(hash), short(prevHash)

	chain := c.chains[log]
	if missing := int(id) + 1 - len(chain); missing > 0 {
		chain = append(chain, make([]record, missing)...)
		c.chains[log] = chain
	}
	switch held := &chain[id]; {
	case held.volumes == 0:
		*held = r
	case held.hash != r.hash:
		c.find(Archive, Forked, log, "record %d, which has two hashes", int(id))
	case held.volumes&(1<<volume) != 0:
		// Volumes may overlap each other, but not themselves.
		c.find(Archive, Doubled, log, "record %d, within one volume", int(id))
	}
	chain[id].volumes |= 1 << volume
}

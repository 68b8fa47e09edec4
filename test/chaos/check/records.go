package check

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/klauspost/compress/gzip"
)

const (
	streamMagic    = "\xc4\x0dRECORDSTREAM\n"
	extensionType  = 0x0e
	kindRecord     = 1
	kindDescriptor = 2
)

// recordReader reads the finished RECORDSTREAM files of one volume, oldest first.
type recordReader struct {
	*tally
	unpacker
	columns []string
	event   event
	// next holds the lowest id that each log may go on with.
	next map[Log]uint64
}

func (c *checker) readRecords(dirs []string) error {
	t := c.newTally(Records)
	var problems []error
	for _, dir := range dirs {
		r := &recordReader{tally: t, next: map[Log]uint64{}}
		problems = append(problems, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
			if err == nil && strings.HasSuffix(strings.TrimSuffix(path, ".gz"), ".records") {
				err = r.readFile(path)
			} else if err == nil && strings.Contains(path, ".records.") {
				problems = append(problems, fmt.Errorf("%s was left unfinished", path))
			}
			if err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
			return nil
		}))
	}
	t.finish()
	return errors.Join(problems...)
}

func (r *recordReader) readFile(path string) error {
	data, err := os.ReadFile(path)
	if err == nil && strings.HasSuffix(path, ".gz") {
		var plain *gzip.Reader
		if plain, err = gzip.NewReader(bytes.NewReader(data)); err == nil {
			data, err = io.ReadAll(plain)
		}
	}
	if err != nil {
		return err
	}
	file := cursor{rest: data}
	if string(file.sized()) != streamMagic {
		return errors.New("unknown header")
	}
	for r.columns = nil; file.more() && r.err == nil; {
		frame := file.sized()
		if string(frame) == streamMagic {
			continue
		}
		r.reset(frame)
		extension, _, err := r.decoder.DecodeExtHeader()
		if err != nil || file.overrun || extension != extensionType || r.array() != 2 {
			return errors.New("a damaged frame")
		}
		switch kind := r.number(); {
		case kind == kindDescriptor:
			r.readDescriptor()
		case kind == kindRecord && r.columns != nil:
			r.readRecord()
		default:
			return fmt.Errorf("a frame of kind %d is out of place", kind)
		}
	}
	return r.err
}

func (r *recordReader) readDescriptor() {
	r.array()
	r.skip() // the record's name
	r.columns = nil
	for range r.array() {
		r.array()
		r.skip() // the type
		r.columns = append(r.columns, string(r.text()))
	}
}

func (r *recordReader) readRecord() {
	r.array()
	r.skip() // the descriptor's name and hash
	r.array()
	e := &r.event
	*e = event{fields: e.fields[:0]}
	var id, timestamp, hash, prevHash uint64
	for _, column := range r.columns {
		switch column {
		case "host":
			e.host = r.text()
		case "log_id":
			e.logID = uint64(r.number())
		case "seq":
			e.seq = uint64(r.number())
		case "id":
			id = uint64(r.number())
		case "type":
			e.kind = r.number()
		case "actor":
			e.actor = r.text()
		case "action":
			e.action = r.text()
		case "target":
			e.target = r.text()
		case "outcome":
			e.outcome = uint64(slices.Index(outcomeNames, string(r.text())))
		case "fields":
			for range r.array() {
				for range r.pairs() {
					e.fields = append(e.fields, r.text(), r.text())
				}
			}
		case "time_ns":
			e.time = uint64(r.number())
		case "timestamp_ns":
			timestamp = uint64(r.number())
		case "hash":
			hash = r.digest()
		case "prev_hash":
			prevHash = r.digest()
		default:
			r.skip()
		}
	}
	log, found := e.log(), e.record()
	found.timestamp, found.hash, found.prevHash = timestamp, hash, prevHash
	if id < r.next[log] {
		r.find(Records, Reordered, log, "record %d, after %d", int(id), int(r.next[log]-1))
	}
	r.next[log] = id + 1
	r.add(log, id, found)
}

// digest reads the last of MD5, SHA-1 and SHA-256.
func (r *recordReader) digest() uint64 {
	r.array()
	r.skip()
	r.skip()
	return short(r.text())
}

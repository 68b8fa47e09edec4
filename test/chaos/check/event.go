package check

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/maphash"
	"io"

	"github.com/klauspost/compress/zstd"
	"github.com/vmihailenco/msgpack/v5"
)

var outcomeNames = []string{"success", "failure", "denied", "error"}

// event is what all formats have in common. Its text points into the file.
type event struct {
	host                  []byte
	logID, seq, time      uint64
	kind                  int64
	actor, action, target []byte
	outcome               uint64
	// fields holds names and values in turn.
	fields [][]byte
}

func (e *event) log() Log { return Log{string(e.host), e.logID} }

func (e *event) field(name string) ([]byte, bool) {
	for i := 0; i < len(e.fields); i += 2 {
		if string(e.fields[i]) == name {
			return e.fields[i+1], true
		}
	}
	return nil, false
}

var seed = maphash.MakeSeed()

func mix(sum, next uint64) uint64 { return maphash.Comparable(seed, [2]uint64{sum, next}) }

// payload is a fingerprint of what a sender chooses. The fields' order does not
// count, since RECORDSTREAM files keep repeated names apart.
func (e *event) payload() uint64 {
	var fields uint64
	for i := 0; i < len(e.fields); i += 2 {
		fields += mix(maphash.Bytes(seed, e.fields[i]), maphash.Bytes(seed, e.fields[i+1]))
	}
	return mix(mix(e.time, uint64(e.kind)), fields)
}

func (e *event) record() record {
	summary := e.outcome
	for _, text := range [...][]byte{e.actor, e.action, e.target} {
		summary = mix(summary, maphash.Bytes(seed, text))
	}
	return record{seq: e.seq, time: e.time, payload: e.payload(), summary: summary}
}

// short cuts a hash to the part that is kept for each event.
func short(hash []byte) uint64 {
	var first [8]byte
	copy(first[:], hash)
	return binary.BigEndian.Uint64(first[:])
}

// unpacker reads msgpack without copying text, and keeps its first error.
type unpacker struct {
	data    []byte
	reader  bytes.Reader
	decoder *msgpack.Decoder
	err     error
}

func (u *unpacker) reset(data []byte) {
	u.data = data
	u.reader.Reset(data)
	if u.decoder == nil {
		u.decoder = msgpack.NewDecoder(&u.reader)
	}
}

func (u *unpacker) note(err error) {
	if u.err == nil {
		u.err = err
	}
}

func (u *unpacker) offset() int { return len(u.data) - u.reader.Len() }
func (u *unpacker) skip()       { u.note(u.decoder.Skip()) }

func (u *unpacker) number() int64 {
	n, err := u.decoder.DecodeInt64()
	u.note(err)
	return n
}

func (u *unpacker) length(n int, err error) int {
	if u.note(err); n > u.reader.Len() {
		u.note(io.ErrUnexpectedEOF)
		return 0
	}
	return max(n, 0)
}

func (u *unpacker) array() int { return u.length(u.decoder.DecodeArrayLen()) }
func (u *unpacker) pairs() int { return u.length(u.decoder.DecodeMapLen()) }

func (u *unpacker) text() []byte {
	n := u.length(u.decoder.DecodeBytesLen())
	start := u.offset()
	_, err := u.reader.Seek(int64(n), io.SeekCurrent)
	u.note(err)
	return u.data[start : start+n]
}

var decompressor, _ = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1)) // The option is valid.

// eachEvent visits the events of a compressed batch, each with its encoding.
func eachEvent(compressed []byte, visit func(e *event, body []byte)) error {
	data, err := decompressor.DecodeAll(compressed, nil)
	if err != nil {
		return err
	}
	var u unpacker
	var e event
	for u.reset(data); u.reader.Len() > 0; {
		start := u.offset()
		if u.array() != 11 || u.number() != 1 {
			return errors.New("not an event of version 1")
		}
		e.host, e.logID, e.seq = u.text(), uint64(u.number()), uint64(u.number())
		e.time, e.kind = uint64(u.number()), u.number()
		e.actor, e.action, e.target, e.outcome = u.text(), u.text(), u.text(), uint64(u.number())
		e.fields = e.fields[:0]
		for range u.array() / 2 {
			e.fields = append(e.fields, u.text(), u.text())
		}
		if u.err != nil {
			return u.err
		}
		visit(&e, data[start:u.offset()])
	}
	return nil
}

// cursor reads binary formats. Past the end it gives zeros, and sets overrun.
type cursor struct {
	rest    []byte
	overrun bool
}

func (c *cursor) more() bool { return len(c.rest) > 0 }

func (c *cursor) take(n int) []byte {
	if n < 0 || n > len(c.rest) {
		c.rest, c.overrun = nil, true
		return make([]byte, 64)
	}
	taken := c.rest[:n]
	c.rest = c.rest[n:]
	return taken
}

func (c *cursor) size() int      { return int(binary.BigEndian.Uint32(c.take(4))) }
func (c *cursor) sized() []byte  { return c.take(c.size()) }
func (c *cursor) little() uint64 { return binary.LittleEndian.Uint64(c.take(8)) }

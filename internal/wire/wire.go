// Package wire frames auditline's own messages and state files: "AL", a letter
// for the type, a version byte, then one msgpack map.
package wire

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

const (
	magic      = "AL"
	headerSize = len(magic) + 2

	// MaxDepth bounds nesting. Our deepest message has five levels.
	MaxDepth = 8
	// MaxValues bounds the values in a message, and so the memory to decode it.
	MaxValues = 1 << 22
)

var (
	// ErrMalformed is wrapped by every error about a message's bytes.
	ErrMalformed = errors.New("malformed message")
	// ErrNewer means that a later release wrote the message.
	ErrNewer = errors.New("written by a newer release; upgrade auditline")
)

// Format is one version of one type of message. Readers ignore keys that they
// do not know, so the version changes only when a meaning does.
type Format[T any] struct {
	Letter, Version byte
	// Limit bounds the encoded size.
	Limit int
}

// Encode returns the message for value.
func (f Format[T]) Encode(value *T) []byte {
	buffer := bytes.NewBuffer(append([]byte(magic), f.Letter, f.Version))
	encoder := msgpack.GetEncoder()
	defer msgpack.PutEncoder(encoder)
	encoder.Reset(buffer)
	encoder.UseCompactInts(true)
	if err := encoder.Encode(value); err != nil {
		panic(err) // T holds plain data, and a buffer takes every write.
	}
	return buffer.Bytes()
}

// Decode reads a message that fills data.
func (f Format[T]) Decode(data []byte) (T, error) {
	var value T
	switch {
	case len(data) < headerSize || string(data[:len(magic)]) != magic || data[len(magic)] != f.Letter:
		return value, fmt.Errorf("%w: it does not start with %s%c", ErrMalformed, magic, f.Letter)
	case data[headerSize-1] > f.Version:
		return value, fmt.Errorf("format %s%c version %d: %w", magic, f.Letter, data[headerSize-1], ErrNewer)
	case data[headerSize-1] != f.Version:
		return value, fmt.Errorf("%w: no release wrote version %d", ErrMalformed, data[headerSize-1])
	case len(data) > f.Limit:
		return value, fmt.Errorf("%w: %d bytes, over the limit of %d", ErrMalformed, len(data), f.Limit)
	}
	err := checkShape(data[headerSize:])
	if err == nil {
		err = msgpack.Unmarshal(data[headerSize:], &value)
	}
	if err != nil {
		return value, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return value, nil
}

// shape walks a value without keeping it. The decoder trusts declared lengths
// and recurses without a limit, so it only gets what has passed here.
type shape struct {
	reader  *bytes.Reader
	decoder *msgpack.Decoder
	values  int
}

func checkShape(data []byte) error {
	s := shape{reader: bytes.NewReader(data), decoder: msgpack.GetDecoder()}
	defer msgpack.PutDecoder(s.decoder)
	s.decoder.Reset(s.reader)
	if err := s.value(1); err != nil {
		return err
	}
	if s.reader.Len() > 0 {
		return errors.New("trailing bytes")
	}
	return nil
}

func (s *shape) value(depth int) error {
	if s.values++; depth > MaxDepth || s.values > MaxValues {
		return fmt.Errorf("over the limit of %d levels or %d values", MaxDepth, MaxValues)
	}
	code, err := s.decoder.PeekCode()
	if err != nil {
		return io.ErrUnexpectedEOF
	}
	var children int
	switch {
	case msgpcode.IsString(code) || msgpcode.IsBin(code):
		return s.skipText()
	case msgpcode.IsExt(code):
		return errors.New("unexpected extension type")
	case msgpcode.IsFixedArray(code) || code == msgpcode.Array16 || code == msgpcode.Array32:
		children, err = s.decoder.DecodeArrayLen()
	case msgpcode.IsFixedMap(code) || code == msgpcode.Map16 || code == msgpcode.Map32:
		children, err = s.decoder.DecodeMapLen()
		children *= 2
	default:
		return s.decoder.Skip()
	}
	for i := 0; i < children && err == nil; i++ {
		err = s.value(depth + 1)
	}
	return err
}

func (s *shape) skipText() error {
	n, err := s.decoder.DecodeBytesLen()
	if err != nil || n < 0 || n > s.reader.Len() {
		return io.ErrUnexpectedEOF
	}
	_, err = s.reader.Seek(int64(n), io.SeekCurrent)
	return err
}

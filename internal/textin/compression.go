package textin

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/ulikunitz/xz"
)

const (
	// MaxWindow bounds a decoder's memory. It is the limit of zstd's own tool,
	// and twice what `xz -9` needs.
	MaxWindow = 128 << 20
	// maxLayers lets a file be compressed twice, but not into itself for ever.
	maxLayers = 2
	magicSize = 6
)

// ErrTruncated is wrapped by the error for compressed data that ends too soon.
var ErrTruncated = errors.New("truncated")

// Compression names the compression of a file that starts with these bytes, or returns "".
func Compression(start []byte) string {
	has := func(magic string) bool { return bytes.HasPrefix(start, []byte(magic)) }
	switch {
	case has("\x1f\x8b"):
		return "gzip"
	case has("\xfd7zXZ\x00"):
		return "xz"
	case has("\x28\xb5\x2f\xfd"), len(start) >= 4 && start[0]&0xf0 == 0x50 && string(start[1:4]) == "\x2a\x4d\x18":
		return "zstd" // The second form is the skippable frame that pzstd starts with.
	case has("\x04\x22\x4d\x18"), has("\x02\x21\x4c\x18"):
		return "lz4"
	case has("BZh") && len(start) >= 6 && (string(start[4:6]) == "1A" || string(start[4:6]) == "\x17\x72"):
		return "bzip2"
	}
	return ""
}

// Decompress undoes gzip, xz, zstd, bzip2 or lz4, found by content. Other input passes unchanged.
func Decompress(r io.Reader) (*Stream, error) {
	s := &Stream{Reader: bufio.NewReaderSize(&sticky{r: r}, BufferSize)}
	for layer := 0; ; layer++ {
		start, err := s.Peek(magicSize)
		if len(start) == 0 && !errors.Is(err, io.EOF) {
			return nil, errors.Join(err, s.Close())
		}
		name := Compression(start)
		if name == "" {
			return s, nil
		}
		if layer == maxLayers {
			return nil, errors.Join(fmt.Errorf("compressed more than %d times: unpack it first", maxLayers), s.Close())
		}
		if layer == 0 {
			s.Compression = name
		}
		explain := func(err error, offset int64) error { return explainFailure(name, err, offset) }
		plain, err := s.decoder(name)
		if err != nil {
			return nil, errors.Join(explain(err, 0), s.Close())
		}
		s.Reader = bufio.NewReaderSize(&sticky{r: plain, explain: explain}, BufferSize)
	}
}

func (s *Stream) decoder(name string) (io.Reader, error) {
	switch name {
	case "gzip":
		return gzip.NewReader(s.Reader)
	case "xz":
		return xz.ReaderConfig{DictCap: 4096}.NewReader(newXZGuard(s.Reader))
	case "bzip2":
		return bzip2.NewReader(s.Reader), nil
	case "lz4":
		return newLZ4Reader(s.Reader), nil
	}
	decoder, err := zstd.NewReader(s.Reader, zstd.WithDecoderConcurrency(1),
		zstd.WithDecoderMaxWindow(MaxWindow), zstd.WithDecoderMaxMemory(MaxWindow))
	if err != nil {
		return nil, err
	}
	s.closers = append(s.closers, func() error { decoder.Close(); return nil })
	return decoder, nil
}

var errWindow = fmt.Errorf("needs more than the limit of %d MiB to unpack: unpack it first", MaxWindow>>20)

func explainFailure(name string, err error, offset int64) error {
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, io.EOF):
		return fmt.Errorf("%s data is %w after %d unpacked bytes", name, ErrTruncated, offset)
	case errors.Is(err, errWindow), errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded):
		return fmt.Errorf("%s data %w", name, errWindow)
	}
	return fmt.Errorf("%s data cannot be read after %d unpacked bytes: %w", name, offset, err)
}

// lz4Reader reads frames one after another.
type lz4Reader struct {
	source *bufio.Reader
	frame  *lz4.Reader
}

func newLZ4Reader(source *bufio.Reader) io.Reader {
	return &lz4Reader{source, lz4.NewReader(source)}
}

func (r *lz4Reader) Read(p []byte) (int, error) {
	n, err := r.frame.Read(p)
	if err != io.EOF { //nolint:errorlint // A wrapped io.EOF is a truncation.
		return n, err
	}
	if _, err := r.source.Peek(1); err != nil {
		return n, err
	}
	r.frame.Reset(r.source)
	return n, nil
}

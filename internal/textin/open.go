// Package textin opens files as people really save them: compressed, with a
// byte-order mark, in UTF-16, with CRLF line ends or blank lines.
package textin

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// BufferSize is the most that a Stream can Peek.
const BufferSize = 64 << 10

// Stream is input with its packaging removed.
type Stream struct {
	*bufio.Reader
	// Compression names the outermost compression, and is empty for none.
	Compression string
	closers     []func() error
}

// Close frees the decoders, and closes the file if Open opened one.
func (s *Stream) Close() error {
	var err error
	for _, release := range s.closers {
		err = errors.Join(err, release())
	}
	s.closers = nil
	return err
}

// Open opens a text file as NewText does.
func Open(path string) (*Stream, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	stream, err := NewText(file)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), file.Close())
	}
	stream.closers = append(stream.closers, file.Close)
	return stream, nil
}

// NewText decompresses r if need be, and gives its text as UTF-8 with no byte-order mark.
func NewText(r io.Reader) (*Stream, error) {
	stream, err := Decompress(r)
	if err != nil {
		return nil, err
	}
	stream.DecodeText()
	return stream, nil
}

// ReadFile returns a whole text file of at most limit bytes, with LF line ends.
func ReadFile(path string, limit int) ([]byte, error) {
	stream, err := Open(path)
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	text, err := io.ReadAll(io.LimitReader(stream, int64(limit)+1))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if len(text) > limit {
		return nil, fmt.Errorf("%s: over the limit of %d bytes", path, limit)
	}
	return bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), nil
}

const byteOrderMark = "\xef\xbb\xbf"

// The UTF-32 marks come first, because one of them starts like UTF-16's.
var markedEncodings = []struct {
	mark     string
	encoding encoding.Encoding
}{
	{byteOrderMark, nil},
	{"\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{"\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{"\xff\xfe", unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)},
	{"\xfe\xff", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)},
}

// DecodeText drops a byte-order mark and turns UTF-16 and UTF-32 into UTF-8.
// Other bytes pass unchanged. Call it before reading, once binary formats are ruled out.
func (s *Stream) DecodeText() {
	start := s.start(4)
	var found encoding.Encoding
	for _, marked := range markedEncodings {
		if bytes.HasPrefix(start, []byte(marked.mark)) {
			_, _ = s.Discard(len(marked.mark)) // The bytes are buffered.
			found = marked.encoding
			break
		}
	}
	if found == nil && len(start) == 4 {
		// Every format that we read starts with ASCII, which gives UTF-16 away.
		switch [4]bool{start[0] == 0, start[1] == 0, start[2] == 0, start[3] == 0} {
		case [4]bool{false, true, false, true}:
			found = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
		case [4]bool{true, false, true, false}:
			found = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
		}
	}
	if found != nil {
		s.Reader = bufio.NewReaderSize(found.NewDecoder().Reader(s.Reader), BufferSize)
	}
}

// start returns up to n of the next bytes. An error is met again by the next read.
func (s *Stream) start(n int) []byte {
	start, _ := s.Peek(n)
	return start
}

// sticky repeats its reader's first error, which bufio reports only once.
type sticky struct {
	r       io.Reader
	explain func(err error, offset int64) error
	offset  int64
	err     error
}

func (s *sticky) Read(p []byte) (n int, err error) {
	if s.err != nil {
		return 0, s.err
	}
	n, s.err = s.r.Read(p)
	s.offset += int64(n)
	if s.err != nil && s.err != io.EOF && s.explain != nil { //nolint:errorlint // A wrapped io.EOF is a truncation.
		s.err = s.explain(s.err, s.offset)
	}
	return n, s.err
}

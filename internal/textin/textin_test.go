package textin

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
)

var compressors = []string{"gzip", "xz -0", "xz -0 --check=sha256 --block-size=30000", "xz -0 -T2 --check=none", "zstd", "bzip2", "lz4"}

func compress(t testing.TB, command string, plain []byte) []byte {
	t.Helper()
	words := strings.Fields(command)
	cmd := exec.Command(testenv.NeedProgram(t, words[0]), append(words[1:], "-c")...)
	cmd.Stdin = bytes.NewReader(plain)
	packed, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}
	return packed
}

func readAll(data []byte) ([]byte, error) {
	stream, err := NewText(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	return io.ReadAll(io.LimitReader(stream, 1<<20))
}

func TestReadsWhatRealToolsWrite(t *testing.T) {
	noise := make([]byte, 150_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	plain := append(bytes.Repeat([]byte("a line of text\n"), 5000), noise...)
	for _, command := range compressors {
		t.Run(command, func(t *testing.T) {
			packed := compress(t, command, plain)
			if got, err := readAll(slices.Concat(packed, packed)); err != nil || !bytes.Equal(got, slices.Concat(plain, plain)) {
				t.Errorf("two files joined gave %d bytes, error %v", len(got), err)
			}
			if got, err := readAll(compress(t, "gzip", packed)); err != nil || !bytes.Equal(got, plain) {
				t.Errorf("compressed twice gave %d bytes, error %v", len(got), err)
			}
		})
	}
}

func TestEveryCutIsNoticed(t *testing.T) {
	for _, command := range compressors {
		packed := compress(t, command, []byte("a line of text\nand another\n"))
		for size := magicSize; size < len(packed); size++ {
			if _, err := readAll(packed[:size]); !errors.Is(err, ErrTruncated) {
				t.Errorf("%s cut to %d of %d bytes: %v", command, size, len(packed), err)
			}
		}
	}
}

func TestDecoderMemoryIsBounded(t *testing.T) {
	greedy := compress(t, "xz -0 -T1", []byte("text"))
	header := greedy[12:24]
	header[4] = 39 // A dictionary of 3 GiB.
	binary.LittleEndian.PutUint32(header[8:], crc32.ChecksumIEEE(header[:8]))
	for _, data := range [][]byte{greedy, slices.Concat(compress(t, "xz -0", []byte("text")), greedy), compress(t, "zstd --long=30", []byte("text"))} {
		if _, err := readAll(data); !errors.Is(err, errWindow) {
			t.Errorf("got %v", err)
		}
	}
}

func TestEncodings(t *testing.T) {
	const text = "{\"é\": \"😀\"}\r\n"
	for _, e := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		saved, _ := e.NewEncoder().String(text)
		path := filepath.Join(t.TempDir(), "file")
		if err := os.WriteFile(path, []byte(saved), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := ReadFile(path, len(text)); err != nil || string(got) != strings.Replace(text, "\r", "", 1) {
			t.Errorf("%v: got %q, %v", e, got, err)
		}
		if _, err := ReadFile(path, len(text)-1); err == nil {
			t.Errorf("%v: the limit was not kept", e)
		}
	}
}

func TestLines(t *testing.T) {
	const limit = BufferSize + 10
	testenv.Check(t, func(t *rapid.T) {
		var text string
		var got, want []string
		sizes := rapid.SliceOfN(rapid.SampledFrom([]int{0, 1, BufferSize - 1, BufferSize, limit, limit + 1, 3 * limit}), 0, 5).Draw(t, "sizes")
		for i, size := range sizes {
			end := rapid.SampledFrom([]string{"\n", "\r\n"}).Draw(t, "end")
			if i == len(sizes)-1 && rapid.Bool().Draw(t, "open") {
				end = ""
			}
			text += strings.Repeat("x", size) + end
			if size > limit {
				want = append(want, fmt.Sprint(i+1, 0, true, end != ""))
			} else if size > 0 {
				want = append(want, fmt.Sprint(i+1, size, false, end != ""))
			}
		}
		lines := NewLines(iotest.HalfReader(strings.NewReader(text)), limit)
		for line, err := lines.Next(); !errors.Is(err, io.EOF); line, err = lines.Next() {
			got = append(got, fmt.Sprint(lines.Number(), len(line), errors.Is(err, ErrLongLine), lines.Ended()))
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}

func FuzzNewText(f *testing.F) {
	for _, command := range compressors {
		f.Add(compress(f, command, []byte("\xff\xfea\x00\n\x00")))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		got, err := readAll(data)
		unmarked := Compression(data) == "" && len(data) > 0 && data[0] < 0x80 && !bytes.Contains(data, []byte{0})
		if unmarked && (err != nil || !bytes.Equal(got, data)) {
			t.Fatalf("plain text became %q, %v", got, err)
		}
	})
}

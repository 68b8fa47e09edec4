package dbserver

import (
	"bytes"
	"cmp"
	"compress/zlib"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ClickHouse/ch-go/compress"
	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
)

// ClickHouse's error codes.
const (
	codeBadArguments   = 36
	codeNotImplemented = 48
	codeSyntax         = 62
	codeAuthentication = 516
	codeUnknown        = 1002
)

var statusOfCode = map[int]int{
	codeBadArguments: http.StatusBadRequest, codeSyntax: http.StatusBadRequest,
	codeNotImplemented: http.StatusNotImplemented, codeAuthentication: http.StatusForbidden,
}

func refusal(code int, message string) error {
	return fmt.Errorf("Code: %d. DB::Exception: %s", code, message) //nolint:staticcheck // ClickHouse's wording, which clients parse.
}

// headerLines holds the formats whose blocks can be joined, with the number of
// lines that each block repeats.
var headerLines = map[string]int{
	"Native": 0, "RowBinary": 0, "CSV": 0, "JSONEachRow": 0, "JSONCompactEachRow": 0,
	"TabSeparated": 0, "TSV": 0, "TabSeparatedRaw": 0, "TSVRaw": 0,
	"TabSeparatedWithNames": 1, "TSVWithNames": 1,
	"TabSeparatedWithNamesAndTypes": 2, "TSVWithNamesAndTypes": 2,
}

const (
	// frameSize is ClickHouse's own max_compress_block_size.
	frameSize = 1 << 20
	// heldSize is how much output waits, so that an early failure gets a status code.
	heldSize = 64 << 10
	// maxExceptionSize keeps an exception in the 16 KiB in which clients look for it.
	maxExceptionSize = 15 << 10
	tagSize          = 16
)

// response writes a result, compressed as the client asked.
type response struct {
	w        http.ResponseWriter
	tag      string
	encoding string
	frames   *compress.Writer
	held     []byte
	// body is nil until the status is sent.
	body io.Writer
}

func newResponse(w http.ResponseWriter, r *http.Request) *response {
	out := &response{w: w, tag: strings.ToLower(rand.Text()[:tagSize])}
	values := r.URL.Query()
	if values.Get("compress") == "1" {
		method := compress.LZ4
		if strings.EqualFold(values.Get("network_compression_method"), "zstd") {
			method = compress.ZSTD
		}
		out.frames = compress.NewWriter(compress.LevelZero, method)
	}
	// Compressing for loopback is waste, so a list of encodings is not taken as a wish.
	if accepted := r.Header.Get("Accept-Encoding"); values.Get("enable_http_compression") != "0" && encoders[accepted] != nil {
		out.encoding = accepted
	}
	w.Header().Set("X-ClickHouse-Exception-Tag", out.tag)
	w.Header().Set("Content-Type", "application/octet-stream")
	return out
}

var encoders = map[string]func(io.Writer) io.WriteCloser{
	"gzip":    func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) },
	"deflate": func(w io.Writer) io.WriteCloser { return zlib.NewWriter(w) },
	"br":      func(w io.Writer) io.WriteCloser { return brotli.NewWriterLevel(w, brotli.BestSpeed) },
}

// emitter returns a function that sends the engine's blocks as one result.
func (out *response) emitter(req *request) func([]byte) error {
	repeated := 0
	return func(block []byte) error {
		if req.format == "Native" && req.revision > 0 {
			return revise(out, block, req.revision)
		}
		for range repeated {
			_, block, _ = bytes.Cut(block, []byte("\n"))
		}
		repeated = headerLines[req.format]
		_, err := out.Write(block)
		return err
	}
}

func (out *response) Write(data []byte) (int, error) {
	if out.body == nil && len(out.held)+len(data) <= heldSize {
		out.held = append(out.held, data...)
		return len(data), nil
	}
	if err := out.begin(); err != nil {
		return 0, err
	}
	return len(data), out.send(data)
}

func (out *response) begin() error {
	if out.body != nil {
		return nil
	}
	out.body = out.w
	if out.encoding != "" {
		out.w.Header().Set("Content-Encoding", out.encoding)
		out.body = encoders[out.encoding](out.w)
	}
	return out.send(out.held)
}

func (out *response) send(data []byte) error {
	for part := range slices.Chunk(data, frameSize) {
		if out.frames != nil {
			if err := out.frames.Compress(part); err != nil {
				return err
			}
			part = out.frames.Data
		}
		if _, err := out.body.Write(part); err != nil {
			return err
		}
	}
	return nil
}

var errorCode = regexp.MustCompile(`^Code: (\d+)\.`)

// finish ends the response. Its own write errors mean that the client has gone.
func (out *response) finish(failure error) {
	if failure == nil {
		_ = out.begin()
		out.closeEncoder()
		return
	}
	if !errorCode.MatchString(failure.Error()) {
		failure = refusal(codeUnknown, failure.Error())
	}
	message := failure.Error()
	message = message[:min(len(message), maxExceptionSize)] + "\n"
	if out.body == nil {
		code, _ := strconv.Atoi(errorCode.FindStringSubmatch(message)[1])
		out.w.Header().Set("X-ClickHouse-Exception-Code", strconv.Itoa(code))
		out.w.Header().Set("Content-Type", "text/plain; charset=UTF-8")
		out.w.WriteHeader(cmp.Or(statusOfCode[code], http.StatusInternalServerError))
		fmt.Fprint(out.w, message)
		return
	}
	// As ClickHouse does: mark the error in the body, then break the response
	// so that no client takes the part for the whole.
	_ = out.send(fmt.Appendf(nil, "\r\n__exception__\r\n%s\r\n%s%d %[1]s\r\n__exception__\r\n", out.tag, message, len(message)))
	out.closeEncoder()
	_ = http.NewResponseController(out.w).Flush()
	panic(http.ErrAbortHandler)
}

func (out *response) closeEncoder() {
	if encoder, ok := out.body.(io.Closer); ok {
		_ = encoder.Close()
	}
}

package logsync

import (
	"io"
	"mime"
	"net/http"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/transform"
)

// decodeBody makes a text answer UTF-8. ACE's servlet names no charset and
// prints in its container's, which is ISO 8859-1 unless configured otherwise.
func decodeBody(response *http.Response) {
	kind, parameters, _ := mime.ParseMediaType(response.Header.Get("Content-Type")) // A broken type is not text.
	if charset := parameters["charset"]; kind == "text/plain" && (charset == "" || strings.EqualFold(charset, "iso-8859-1")) {
		response.Body = struct {
			io.Reader
			io.Closer
		}{transform.NewReader(response.Body, latin1Fallback{}), response.Body}
	}
}

// latin1Fallback keeps valid UTF-8, and reads every other byte as ISO 8859-1.
type latin1Fallback struct{ transform.NopResetter }

func (latin1Fallback) Transform(dst, src []byte, atEOF bool) (written, read int, err error) {
	for read < len(src) {
		r, size := utf8.DecodeRune(src[read:])
		if r == utf8.RuneError && size == 1 {
			if !atEOF && !utf8.FullRune(src[read:]) {
				return written, read, transform.ErrShortSrc
			}
			r = rune(src[read])
		}
		if len(dst)-written < utf8.RuneLen(r) {
			return written, read, transform.ErrShortDst
		}
		written += utf8.EncodeRune(dst[written:], r)
		read += size
	}
	return written, read, nil
}

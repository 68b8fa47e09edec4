package flowrecord

import (
	"bytes"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// appendRepr appends v as Python's repr shows it, whatever its field's type.
func appendRepr(dst []byte, v Value) []byte {
	switch v.kind {
	case KindBool:
		if v.Bool() {
			return append(dst, "True"...)
		}
		return append(dst, "False"...)
	case KindInt:
		return appendDecimal(dst, v)
	case KindFloat:
		return appendFloat(dst, v.Float())
	case KindString:
		return appendQuoted(dst, v.raw(), quoteString)
	case KindBytes:
		return appendQuoted(append(dst, 'b'), v.raw(), quoteBytes)
	case KindTime:
		v.zone = 0
		return appendISO(dst, v, ' ')
	case KindList:
		// flow.record reads arrays as tuples, and makes a list of a field's outermost one.
		dst = appendJoined(append(dst, '('), v.Items(), ", ", appendRepr)
		if v.num == 1 {
			dst = append(dst, ',')
		}
		return append(dst, ')')
	case KindMap:
		dst = append(dst, '{')
		for i, items := 0, v.Items(); i+1 < len(items); i += 2 {
			if i > 0 {
				dst = append(dst, ", "...)
			}
			dst = appendRepr(append(appendRepr(dst, items[i]), ": "...), items[i+1])
		}
		return append(dst, '}')
	case KindRecord:
		return v.Record().AppendRdump(dst)
	}
	return append(dst, "None"...)
}

func appendJoined(dst []byte, items []Value, separator string, appendItem func([]byte, Value) []byte) []byte {
	for i, item := range items {
		if i > 0 {
			dst = append(dst, separator...)
		}
		dst = appendItem(dst, item)
	}
	return dst
}

func appendDecimal(dst []byte, v Value) []byte {
	if v.wide {
		return v.BigInt().Append(dst, 10)
	}
	if v.negative {
		dst = append(dst, '-')
	}
	return strconv.AppendUint(dst, v.num, 10)
}

func appendFloat(dst []byte, f float64) []byte {
	switch size := math.Abs(f); {
	case math.IsNaN(f):
		return append(dst, "nan"...)
	case math.IsInf(f, 1):
		return append(dst, "inf"...)
	case math.IsInf(f, -1):
		return append(dst, "-inf"...)
	case size >= 1e16 || size < 1e-4 && size != 0:
		return strconv.AppendFloat(dst, f, 'e', -1, 64)
	}
	start := len(dst)
	if dst = strconv.AppendFloat(dst, f, 'f', -1, 64); bytes.IndexByte(dst[start:], '.') < 0 {
		dst = append(dst, ".0"...)
	}
	return dst
}

// appendISO appends a time as Python's isoformat does.
func appendISO(dst []byte, v Value, separator byte) []byte {
	local := time.UnixMicro(int64(v.num)).UTC().Add(time.Duration(v.zone) * time.Second)
	dst = local.AppendFormat(append(local.AppendFormat(dst, time.DateOnly), separator), time.TimeOnly)
	if local.Nanosecond() != 0 {
		dst = local.AppendFormat(dst, ".000000")
	}
	layout := "+15:04"
	if v.zone < 0 {
		layout = "-15:04"
	}
	offset := time.Unix(int64(max(v.zone, -v.zone)), 0).UTC()
	if dst = offset.AppendFormat(dst, layout); offset.Second() != 0 {
		dst = offset.AppendFormat(dst, ":05")
	}
	return dst
}

type quoting uint8

const (
	quoteString quoting = iota
	quoteBytes
	// quoteWindows leaves backslashes single.
	quoteWindows
)

// surrogateBase is added to a byte that is not UTF-8 by Python's surrogateescape.
const surrogateBase = 0xdc00

func appendQuoted(dst []byte, s string, style quoting) []byte {
	quote := '\''
	if strings.Contains(s, "'") && !strings.Contains(s, `"`) {
		quote = '"'
	}
	dst = append(dst, byte(quote))
	for s != "" {
		r, size := rune(s[0]), 1
		if r >= utf8.RuneSelf && style != quoteBytes {
			r, size = decodeRune(s)
		}
		switch {
		case r == quote || r == '\\' && style != quoteWindows:
			dst = append(dst, '\\', byte(r))
		case r >= ' ' && r <= '~':
			dst = append(dst, byte(r))
		case r == '\n':
			dst = append(dst, `\n`...)
		case r == '\r':
			dst = append(dst, `\r`...)
		case r == '\t':
			dst = append(dst, `\t`...)
		case style != quoteBytes && strconv.IsPrint(r):
			dst = append(dst, s[:size]...)
		case r <= math.MaxUint8:
			dst = appendEscape(dst, 'x', r, 2)
		case r <= math.MaxUint16:
			dst = appendEscape(dst, 'u', r, 4)
		default:
			dst = appendEscape(dst, 'U', r, 8)
		}
		s = s[size:]
	}
	return append(dst, byte(quote))
}

// decodeRune reads the first character of s, giving a surrogate for a byte that is not UTF-8.
func decodeRune(s string) (rune, int) {
	r, size := utf8.DecodeRuneInString(s)
	if r == utf8.RuneError && size == 1 {
		return surrogateBase + rune(s[0]), 1
	}
	return r, size
}

func appendEscape(dst []byte, letter byte, r rune, digits int) []byte {
	dst = append(dst, '\\', letter)
	for shift := 4 * (digits - 1); shift >= 0; shift -= 4 {
		dst = append(dst, "0123456789abcdef"[r>>shift&0xf])
	}
	return dst
}

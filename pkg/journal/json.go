package journal

import (
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/auditline/auditline/pkg/events"
)

// AppendJSON appends the object that journalctl -o json --all prints for an entry,
// and a newline. A value that is not printable text becomes an array of bytes,
// and a repeated field an array of its values. What an entry of a stream lacks
// of its cursor is left out. Usually it allocates nothing beyond dst.
func AppendJSON(dst []byte, entry *Entry) []byte {
	c := &entry.Cursor
	start := len(dst)
	whole := !c.SeqnumID.IsZero()
	if whole {
		dst = append(c.Append(append(dst, `,"`+FieldCursor+`":"`...)), '"')
	}
	if whole || c.Realtime != 0 {
		dst = append(strconv.AppendUint(append(dst, `,"`+FieldRealtimeTimestamp+`":"`...), c.Realtime, 10), '"')
	}
	if whole || c.Monotonic != 0 {
		dst = append(strconv.AppendUint(append(dst, `,"`+FieldMonotonicTimestamp+`":"`...), c.Monotonic, 10), '"')
	}
	hasBoot := whole || !c.BootID.IsZero()
	if hasBoot {
		dst = append(hex.AppendEncode(append(dst, `,"`+FieldBootID+`":"`...), c.BootID[:]), '"')
	}
	for fields := groupRepeats(entry.Fields); len(fields) > 0; {
		name, count := fields[0].Name, 1
		for count < len(fields) && fields[count].Name == name {
			count++
		}
		if !hasBoot || name != FieldBootID {
			dst = appendMember(dst, fields[:count])
		}
		fields = fields[count:]
	}
	if len(dst) == start {
		return append(dst, "{}\n"...)
	}
	dst[start] = '{'
	return append(dst, "}\n"...)
}

// groupRepeats returns fields, or a sorted copy if a name recurs after another.
func groupRepeats(fields []events.Field) []events.Field {
	const fewFields = 128 // beyond it, sorting beats searching
	var seen [16]uint64
	apart := len(fields) > fewFields
	for i := 0; i < len(fields) && !apart; i++ {
		name := fields[i].Name
		var digest uint
		if n := len(name); n > 0 {
			digest = (uint(n)*131 + uint(name[n-1])*31 + uint(name[n/2])*7 + uint(name[n/4])) % (64 * uint(len(seen)))
		}
		if seen[digest/64]&(1<<(digest%64)) != 0 && fields[i-1].Name != name {
			apart = slices.ContainsFunc(fields[:i], func(f events.Field) bool { return f.Name == name })
		}
		seen[digest/64] |= 1 << (digest % 64)
	}
	if apart {
		fields = slices.Clone(fields)
		events.SortFields(fields)
	}
	return fields
}

// appendMember appends a comma, the name that the fields share, and their values.
func appendMember(dst []byte, fields []events.Field) []byte {
	dst, ok := appendText(append(dst, ','), fields[0].Name)
	if !ok {
		// Only a damaged file has such a name, and a key cannot be an array.
		dst, _ = appendText(dst, strings.Trim(strconv.QuoteToASCII(fields[0].Name), `"`))
	}
	dst = append(dst, ':')
	if len(fields) == 1 {
		return appendValue(dst, fields[0].Value)
	}
	separator := byte('[')
	for _, field := range fields {
		dst, separator = appendValue(append(dst, separator), field.Value), ','
	}
	return append(dst, ']')
}

func appendValue(dst []byte, value string) []byte {
	dst, ok := appendText(dst, value)
	if ok {
		return dst
	}
	separator := byte('[')
	for i := range len(value) {
		dst, separator = strconv.AppendUint(append(dst, separator), uint64(value[i]), 10), ','
	}
	return append(dst, ']')
}

// appendText appends a JSON string, or nothing if systemd would not print text as one.
func appendText(dst []byte, text string) (_ []byte, ok bool) {
	start := len(dst)
	dst = append(dst, '"')
	for {
		n := plainPrefix(text)
		dst, text = append(dst, text[:n]...), text[n:]
		if text == "" {
			return append(dst, '"'), true
		}
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case r == '"' || r == '\\':
			dst = append(dst, '\\', byte(r))
		case r == '\n':
			dst = append(dst, `\n`...)
		case r == '\t':
			dst = append(dst, `\t`...)
		case size == 1 || r <= 0x9f || r >= 0xfdd0 && r <= 0xfdef || r&0xfffe == 0xfffe:
			// Controls, invalid UTF-8 and Unicode's noncharacters.
			return dst[:start], false
		default:
			dst = append(dst, text[:size]...)
		}
		text = text[size:]
	}
}

var isPlain = func() (table [256]bool) {
	for b := ' '; b < 0x7f; b++ {
		table[b] = b != '"' && b != '\\'
	}
	return table
}()

// plainPrefix counts the leading bytes that are ASCII and need no escape.
func plainPrefix(text string) int {
	const ones, highBits = 0x0101010101010101, 0x8080808080808080
	n := 0
	for ; n+8 <= len(text); n += 8 {
		s := text[n : n+8]
		word := uint64(s[0]) | uint64(s[1])<<8 | uint64(s[2])<<16 | uint64(s[3])<<24 |
			uint64(s[4])<<32 | uint64(s[5])<<40 | uint64(s[6])<<48 | uint64(s[7])<<56
		// A high bit is set if any byte is over 0x7e, under a space, a quote or a backslash.
		if (word|(word+ones)|(word-ones*' ')|(word^ones*'"'-ones)|(word^ones*'\\'-ones))&highBits != 0 {
			break
		}
	}
	for n < len(text) && isPlain[text[n]] {
		n++
	}
	return n
}

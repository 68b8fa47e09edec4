package flowrecord

import (
	"encoding/hex"
	"fmt"
	"math"
	"strings"
)

// String returns the line that rdump prints for the record.
func (r *Record) String() string { return string(r.AppendRdump(nil)) }

// AppendRdump appends the line that rdump prints for the record, without a
// newline. It is safe for a terminal: unprintable characters are escaped, also
// in Windows paths, where rdump leaves them raw.
func (r *Record) AppendRdump(dst []byte) []byte {
	dst = append(append(append(dst, '<'), r.Name()...), ' ')
	if r.Descriptor == nil {
		dst = append(dst, '[')
		for i := range r.Members {
			if i > 0 {
				dst = append(dst, ", "...)
			}
			dst = r.Members[i].AppendRdump(dst)
		}
		return append(dst, "]>"...)
	}
	for i, v := range r.declared() {
		if i > 0 {
			dst = append(dst, ' ')
		}
		dst = append(append(dst, r.Descriptor.fields[i].Name...), '=')
		if shape := r.Descriptor.shapes[i]; shape.list {
			dst = append(appendJoined(append(dst, '['), v.Items(), ", ", shape.class.appendRdump), ']')
		} else {
			dst = shape.class.appendRdump(dst, v)
		}
	}
	return append(dst, '>')
}

var networkLabels = map[class]string{
	classAddress: "net.ipaddress", classIPv4Address: "net.ipv4.address", classIPv4Subnet: "net.ipv4.subnet",
	classNetwork: "net.ipnetwork", classInterface: "net.ipinterface",
}

func (c class) appendRdump(dst []byte, v Value) []byte {
	if v.kind == KindNil && c != classDigest || !c.fits(&v) {
		return appendRepr(dst, v)
	}
	switch c {
	case classFileSize:
		return appendFileSize(dst, v)
	case classFileMode:
		return fmt.Appendf(dst, "%O", v.BigInt())
	case classDigest:
		dst = append(dst, '(')
		for i, name := range digestNames {
			if i > 0 {
				dst = append(dst, ", "...)
			}
			dst = appendSum(append(append(dst, name...), '='), v, i, "", "None")
		}
		return append(dst, ')')
	case classPath:
		text, windows := v.Path()
		return appendPath(dst, text, windows)
	case classCommand:
		return appendCommand(dst, v)
	case classAddress, classIPv4Address, classNetwork, classInterface, classIPv4Subnet:
		return append(appendQuoted(append(append(dst, networkLabels[c]...), '('), c.plain(v), quoteString), ')')
	}
	if v.kind == KindList {
		return append(appendJoined(append(dst, '['), v.Items(), ", ", appendRepr), ']')
	}
	return appendRepr(dst, v)
}

// appendSum appends one of a digest's sums in hex.
func appendSum(dst []byte, digest Value, i int, quote, absent string) []byte {
	if digest.kind == KindNil || digest.Items()[i].kind == KindNil {
		return append(dst, absent...)
	}
	return append(hex.AppendEncode(append(dst, quote...), []byte(digest.Items()[i].raw())), quote...)
}

// appendFileSize uses rdump's scale: the unit changes at about a tenth of the next one.
func appendFileSize(dst []byte, v Value) []byte {
	const units = " KMGTP"
	size, _ := v.BigInt().Float64()
	if size == 0 {
		return append(dst, '0')
	}
	digits := math.Floor(math.Log(math.Abs(size)) / math.Log(10.24))
	if digits >= float64(3*len(units)-1) {
		return append(appendDecimal(dst, v), " B"...)
	}
	unit, decimals := (int(digits)+1)/3, 2
	if int(digits)%3 == 1 {
		decimals = 1
	}
	return fmt.Appendf(dst, "%.*f %cB", decimals, math.Ldexp(size, -10*unit), units[unit])
}

func appendPath(dst []byte, text string, windows bool) []byte {
	if windows {
		return appendQuoted(dst, strings.ReplaceAll(text, "/", `\`), quoteWindows)
	}
	return appendQuoted(dst, text, quoteString)
}

func appendCommand(dst []byte, v Value) []byte {
	line, windows := v.Path()
	words := splitCommand(line, windows)
	var executable string
	if len(words) > 0 {
		executable, words = strings.Trim(words[0].raw(), `'" `), words[1:]
	}
	dst = appendPath(append(dst, "(executable="...), executable, windows)
	return append(appendRepr(append(dst, ", args="...), List(words...)), ')')
}

const shellSpace = " \t\r\n"

// splitCommand splits a command line into words as a shell would. On Windows
// a backslash is plain text, and a quoted word keeps its quotes.
func splitCommand(line string, windows bool) (words []Value) {
	for {
		if line = strings.TrimLeft(line, shellSpace); line == "" {
			return words
		}
		var word string
		if windows {
			word, line = cutWindowsWord(line)
		} else {
			word, line = cutPOSIXWord(line)
		}
		words = append(words, String(word))
	}
}

func cutWindowsWord(line string) (word, rest string) {
	if line[0] == '"' || line[0] == '\'' {
		if end := strings.IndexByte(line[1:], line[0]); end >= 0 {
			return line[:end+2], line[end+2:]
		}
	} else if end := strings.IndexAny(line, shellSpace); end >= 0 {
		return line[:end], line[end:]
	}
	return line, ""
}

func cutPOSIXWord(line string) (word, rest string) {
	var text []byte
	var quote byte
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case quote == 0 && strings.IndexByte(shellSpace, c) >= 0:
			return string(text), line[i:]
		case quote == 0 && (c == '"' || c == '\''):
			quote = c
		case quote != 0 && c == quote:
			quote = 0
		case c == '\\' && i+1 < len(line) && (quote == 0 || quote == '"' && (line[i+1] == '"' || line[i+1] == '\\')):
			i++
			text = append(text, line[i])
		default:
			text = append(text, c)
		}
	}
	return string(text), ""
}

// Format returns a value of this type as plain text, for searching or storing.
// Strings, bytes, paths and commands keep their exact bytes, a time is in
// ISO 8601, nil is empty, and lists, maps, digests and records are JSON.
func (t Type) Format(v Value) string {
	shape, _ := t.shape()
	if shape.list && v.kind != KindNil {
		return string(shape.appendJSON(nil, v))
	}
	return shape.class.plain(v)
}

func (c class) plain(v Value) string {
	switch {
	case v.kind == KindNil || v.isText():
		return v.Text()
	case v.kind == KindTime:
		return string(appendISO(nil, v, 'T'))
	case v.kind == KindFloat || !c.fits(&v):
		return v.String()
	case c == classAddress || c == classIPv4Address:
		return v.Addr().String()
	case c == classPath || c == classCommand:
		text, _ := v.Path()
		return text
	}
	return string(c.appendJSON(nil, v))
}

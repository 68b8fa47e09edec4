package flowrecord

import (
	"encoding/base64"
	"math"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

var reservedKeys = [reservedValues]string{`"_source":`, `"_classification":`, `"_generated":`, `"_version":`}

// AppendJSON appends the record as one JSON object, with the keys and values of
// rdump's JSON output. Bytes are in base64, and a byte of a string that is not
// UTF-8 is a surrogate escape such as \udcff. The result is safe for a terminal.
//
// A group is one flat object, in which the first member that has a field prevails.
func (r *Record) AppendJSON(dst []byte) []byte {
	dst = append(dst, '{')
	var id identifier
	first := r
	if r.Descriptor != nil {
		id = r.Descriptor.id
		for i, v := range r.declared() {
			dst = appendJSONField(dst, r.Descriptor.fields[i].Name, r.Descriptor.shapes[i], v)
		}
	} else {
		dst, id = r.appendJSONMembers(dst)
		if len(r.Members) > 0 {
			first = &r.Members[0]
		}
	}
	for i, v := range first.reserved() {
		dst = append(appendJSONValue(append(dst, reservedKeys[i]...), v), ',')
	}
	dst = appendJSONString(append(dst, `"_type":"record","_recorddescriptor":[`...), id.name)
	return append(strconv.AppendUint(append(dst, ','), uint64(id.hash), 10), "]}"...)
}

// appendJSONMembers appends a group's fields, and returns the identifier of its flat form.
func (r *Record) appendJSONMembers(dst []byte) ([]byte, identifier) {
	var fields []Field
	seen := map[string]bool{}
	for field, v := range r.All() {
		if !seen[field.Name] {
			seen[field.Name], fields = true, append(fields, field)
			shape, _ := field.Type.shape()
			dst = appendJSONField(dst, field.Name, shape, v)
		}
	}
	return dst, identifier{r.Group, descriptorHash(r.Group, fields)}
}

func appendJSONField(dst []byte, name string, shape shape, v Value) []byte {
	return append(shape.appendJSON(append(append(append(dst, '"'), name...), `":`...), v), ',')
}

func (s shape) appendJSON(dst []byte, v Value) []byte {
	if s.list {
		return append(appendJoined(append(dst, '['), v.Items(), ",", s.class.appendJSON), ']')
	}
	return s.class.appendJSON(dst, v)
}

func (c class) appendJSON(dst []byte, v Value) []byte {
	switch c {
	case classDigest:
		if c.fits(&v) {
			for i, name := range digestNames {
				dst = append(append(append(dst, "{,,"[i], '"'), name...), `":`...)
				dst = appendSum(dst, v, i, `"`, "null")
			}
			return append(dst, '}')
		}
	case classPath, classCommand, classAddress, classIPv4Address:
		if v.kind != KindNil {
			return appendJSONString(dst, c.plain(v))
		}
	}
	return appendJSONValue(dst, v)
}

func appendJSONValue(dst []byte, v Value) []byte {
	switch v.kind {
	case KindBool:
		return strconv.AppendBool(dst, v.Bool())
	case KindInt:
		return appendDecimal(dst, v)
	case KindFloat:
		if f := v.Float(); math.IsNaN(f) || math.IsInf(f, 0) {
			return appendJSONString(dst, v.String()) // JSON has no such numbers.
		}
		return appendFloat(dst, v.Float())
	case KindString:
		return appendJSONString(dst, v.raw())
	case KindBytes:
		return append(base64.StdEncoding.AppendEncode(append(dst, '"'), []byte(v.raw())), '"')
	case KindTime:
		return append(appendISO(append(dst, '"'), v, 'T'), '"')
	case KindList:
		return append(appendJoined(append(dst, '['), v.Items(), ",", appendJSONValue), ']')
	case KindMap:
		dst = append(dst, '{')
		for i, items := 0, v.Items(); i+1 < len(items); i += 2 {
			if i > 0 {
				dst = append(dst, ',')
			}
			dst = appendJSONValue(append(appendJSONString(dst, items[i].Text()), ':'), items[i+1])
		}
		return append(dst, '}')
	case KindRecord:
		return v.Record().AppendJSON(dst)
	}
	return append(dst, "null"...)
}

func appendJSONString(dst []byte, s string) []byte {
	dst = append(dst, '"')
	for s != "" {
		r, size := rune(s[0]), 1
		if r >= utf8.RuneSelf {
			r, size = decodeRune(s)
		}
		switch {
		case r == '"' || r == '\\':
			dst = append(dst, '\\', byte(r))
		case r >= ' ' && r <= '~':
			dst = append(dst, byte(r))
		case r == '\n':
			dst = append(dst, `\n`...)
		case strconv.IsPrint(r):
			dst = append(dst, s[:size]...)
		case r > math.MaxUint16:
			high, low := utf16.EncodeRune(r)
			dst = appendEscape(appendEscape(dst, 'u', high, 4), 'u', low, 4)
		default:
			dst = appendEscape(dst, 'u', r, 4)
		}
		s = s[size:]
	}
	return append(dst, '"')
}

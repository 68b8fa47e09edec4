package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/auditline/auditline/pkg/events"
)

// NativeSocket is where journald takes the native protocol's datagrams.
const NativeSocket = "/run/systemd/journal/socket"

// Limits of the native protocol.
const (
	// MaxNativeName is the longest field name that journald keeps.
	MaxNativeName = 64
	// MaxNativeFields is the most fields that journald takes in one entry. Its
	// ENTRY_FIELD_COUNT_MAX is 1,024, and is checked before a field is added.
	MaxNativeFields = 1025
	// nativeMaxValue is journald's DATA_SIZE_MAX. A larger length costs the
	// whole entry, where one that only overruns the datagram costs one field.
	nativeMaxValue = 768 << 20
)

// Reasons why a NativeDecoder leaves the rest of a datagram unread.
var (
	ErrNativeTruncated = errors.New("a field is cut short or lacks its final newline")
	ErrNativeEmpty     = errors.New("an entry has no field with a valid name")
	ErrNativeTooLarge  = errors.New("an entry has too many fields, or claims too large a value")
)

// ValidNativeName reports whether journald keeps a field of this name from a
// sender: a capital letter, then capitals, digits and underscores.
func ValidNativeName(name string) bool {
	if name == "" || len(name) > MaxNativeName || name[0]-'A' >= 26 {
		return false
	}
	for i := 1; i < len(name); i++ {
		if c := name[i]; c-'A' >= 26 && c != '_' && c-'0' >= 10 {
			return false
		}
	}
	return true
}

// AppendNative appends one entry in the native protocol to dst. It refuses what
// journald would drop, and then returns dst as it was. To put several entries
// in one datagram, append a newline between them.
func AppendNative(dst []byte, fields ...events.Field) ([]byte, error) {
	if len(fields) == 0 || len(fields) > MaxNativeFields {
		return dst, fmt.Errorf("an entry has %d fields, want 1 to %d", len(fields), MaxNativeFields)
	}
	out := dst
	for _, field := range fields {
		if !ValidNativeName(field.Name) {
			return dst, fmt.Errorf("journald would drop the field %.80q: a name is up to %d of A-Z, 0-9 and _, and starts with a letter",
				field.Name, MaxNativeName)
		}
		out = append(out, field.Name...)
		if strings.IndexByte(field.Value, '\n') < 0 {
			out = append(out, '=')
		} else {
			out = binary.LittleEndian.AppendUint64(append(out, '\n'), uint64(len(field.Value)))
		}
		out = append(append(out, field.Value...), '\n')
	}
	return out, nil
}

// NativeDecoder reads the entries of one datagram as journald does, well-formed
// or not. It allocates nothing: names and values point into the datagram.
type NativeDecoder struct {
	rest    string
	err     error
	skipped int
}

// Reset starts on a datagram, or on the content of a passed file.
func (d *NativeDecoder) Reset(datagram string) { *d = NativeDecoder{rest: datagram} }

// Err says, once Next has returned false, why a part of the datagram was not read.
func (d *NativeDecoder) Err() error { return d.err }

// Skipped counts the fields left out so far for their names, among them those
// that start with an underscore, which only the receiver may set.
func (d *NativeDecoder) Skipped() int { return d.skipped }

// Next appends the next entry's fields to dst, in the order sent, and reports
// whether there was one. An entry that breaks off keeps the fields before the break.
func (d *NativeDecoder) Next(dst []events.Field) ([]events.Field, bool) {
	start, skippedBefore := len(dst), d.skipped
	for d.rest != "" {
		end := strings.IndexByte(d.rest, '\n')
		if end < 0 {
			d.stop(ErrNativeTruncated)
			break
		}
		line := d.rest[:end]
		d.rest = d.rest[end+1:]
		if line == "" {
			break
		}
		if line[0] == '.' || line[0] == '#' {
			continue
		}
		if len(dst)-start >= MaxNativeFields {
			d.stop(ErrNativeTooLarge)
			return dst[:start], false
		}
		field := events.Field{Name: line}
		if equals := strings.IndexByte(line, '='); equals >= 0 {
			field = events.Field{Name: line[:equals], Value: line[equals+1:]}
		} else if field.Value = d.sizedValue(); errors.Is(d.err, ErrNativeTooLarge) {
			return dst[:start], false
		} else if d.err != nil {
			break
		}
		if ValidNativeName(field.Name) {
			dst = append(dst, field)
		} else {
			d.skipped++
		}
	}
	if len(dst) > start {
		return dst, true
	}
	// journald gives up on a datagram at its first entry without fields.
	if d.err == nil && (d.skipped > skippedBefore || strings.Trim(d.rest, "\n") != "") {
		d.err = ErrNativeEmpty
	}
	d.rest = ""
	return dst, false
}

func (d *NativeDecoder) stop(err error) { d.rest, d.err = "", err }

// sizedValue reads a length, that many bytes and a newline.
func (d *NativeDecoder) sizedValue() string {
	const lengthSize = 8
	if len(d.rest) <= lengthSize {
		d.stop(ErrNativeTruncated)
		return ""
	}
	size := binary.LittleEndian.Uint64([]byte(d.rest[:lengthSize]))
	rest := d.rest[lengthSize:]
	switch {
	case size > nativeMaxValue:
		d.stop(ErrNativeTooLarge)
	case size >= uint64(len(rest)) || rest[size] != '\n':
		d.stop(ErrNativeTruncated)
	default:
		d.rest = rest[size+1:]
		return rest[:size]
	}
	return ""
}

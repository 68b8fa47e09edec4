package flowrecord

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// Writer writes a stream, with each descriptor before its first record.
// To compress the stream, give it a compressing writer.
type Writer struct {
	out io.Writer
	buf []byte
	err error

	catalog
	last *Descriptor
	// The rest belongs to the record that is being encoded.
	undeclared []*Descriptor
	budget     int
	refusal    error
}

// NewWriter starts a stream on out. Output is buffered, so call Flush at the end.
func NewWriter(out io.Writer) *Writer { return &Writer{out: out, buf: []byte(Header)} }

// Write appends a record. It keeps nothing of r but its descriptors and
// allocates nothing, so a caller that refills one record makes no garbage.
//
// A record that does not fit its descriptor or a limit is refused, and the
// stream stays usable. An error from the underlying writer ends the stream.
func (w *Writer) Write(r *Record) error {
	if w.err != nil {
		return w.err
	}
	w.undeclared, w.budget, w.refusal = w.undeclared[:0], MaxValues, nil
	start := len(w.buf)
	w.buf = w.appendPacked(append(w.buf, 0, 0, 0, 0), r, 0)
	w.closeFrame(w.buf[start:])
	if w.refusal != nil {
		w.buf = w.buf[:start]
	} else if len(w.undeclared) > 0 {
		w.declare(start)
	}
	if w.refusal == nil && len(w.buf) >= bufferSize {
		return w.Flush()
	}
	return w.refusal
}

// Flush writes out what is buffered, which always ends in a whole frame.
func (w *Writer) Flush() error {
	if w.err == nil && len(w.buf) > 0 {
		_, w.err = w.out.Write(w.buf)
		if w.buf = w.buf[:0]; cap(w.buf) > 16*bufferSize {
			w.buf = nil // One large record must not hold memory for good.
		}
	}
	return w.err
}

var errFrameTooLarge = fmt.Errorf("%w: the record takes more than %d bytes", ErrLimit, MaxFrameSize)

func (w *Writer) closeFrame(frame []byte) {
	if len(frame)-lengthSize > MaxFrameSize {
		w.refuse(errFrameTooLarge)
	}
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-lengthSize))
}

func (w *Writer) refuse(err error) {
	if w.refusal == nil {
		w.refusal = err
	}
}

// declare puts the new descriptors before the record that starts at start.
func (w *Writer) declare(start int) {
	var frames []byte
	for _, d := range w.undeclared {
		if d.Equal(w.byID[d.id]) {
			continue
		}
		frame := appendString(appendArrayLen(openExt(make([]byte, lengthSize), packDescriptor), 2), d.Name())
		frame = appendArrayLen(frame, len(d.fields))
		for _, field := range d.fields {
			frame = appendString(appendString(appendArrayLen(frame, 2), string(field.Type)), field.Name)
		}
		frame = closeExt(frame, lengthSize)
		if _, w.refusal = w.add(d, len(frame)-lengthSize); w.refusal != nil {
			w.buf = w.buf[:start]
			break
		}
		w.closeFrame(frame)
		frames = append(frames, frame...)
	}
	w.buf, w.last = slices.Insert(w.buf, start, frames...), nil
}

func (w *Writer) appendPacked(dst []byte, r *Record, depth int) []byte {
	start := len(dst)
	if r.Descriptor != nil {
		return closeExt(w.appendRecord(openExt(dst, packRecord), r, depth), start)
	}
	if !recordName.MatchString(r.Group) {
		w.refuse(errGroupName(r.Group))
	}
	dst = appendString(appendArrayLen(openExt(dst, packGrouped), 2), r.Group)
	dst = appendArrayLen(dst, len(r.Members))
	for i := range r.Members {
		w.budget -= memberCost
		dst = w.appendRecord(dst, &r.Members[i], depth)
	}
	return closeExt(dst, start)
}

func (w *Writer) appendRecord(dst []byte, r *Record, depth int) []byte {
	d := r.Descriptor
	if d == nil || d.id.name == "" || len(r.Values) != len(d.fields) {
		w.refuse(fmt.Errorf("%w: record %.80q needs a descriptor from NewDescriptor, and one value for each field", ErrMalformed, r.Name()))
		return dst
	}
	for i, shape := range d.shapes {
		if !shape.fits(&r.Values[i]) {
			w.refuse(d.misfit(i, r.Values[i]))
		}
	}
	if d != w.last {
		if d.Equal(w.byID[d.id]) {
			w.last = d
		} else {
			w.undeclared = append(w.undeclared, d)
		}
	}
	dst = appendArrayLen(appendArrayLen(dst, 2), 2)
	dst = appendUint(appendString(dst, d.id.name), uint64(d.id.hash))
	dst = w.appendItems(appendArrayLen(dst, len(r.Values)+reservedValues), r.Values, depth)
	reserved := r.reserved()
	w.budget -= reservedValues
	for i := range reserved {
		dst = w.appendScalar(dst, &reserved[i])
	}
	if w.budget < 0 {
		w.refuse(errTooManyValues)
	}
	return dst
}

func (w *Writer) appendItems(dst []byte, items []Value, depth int) []byte {
	if w.budget -= len(items); w.budget < 0 {
		w.refuse(errTooManyValues)
	}
	if depth > MaxDepth {
		w.refuse(errTooDeep)
	}
	if w.refusal != nil {
		return dst
	}
	for i := range items {
		switch v := &items[i]; {
		case v.kind == KindString && v.num <= uint64(msgpcode.FixedStrMask):
			dst = append(append(dst, msgpcode.FixedStrLow|byte(v.num)), v.raw()...)
		case v.kind == KindNil:
			dst = append(dst, msgpcode.Nil)
		case v.kind == KindList:
			dst = w.appendItems(appendArrayLen(dst, int(v.num)), v.Items(), depth+1)
		case v.kind == KindMap:
			if !validEntries(v.Items()) {
				w.refuse(errMapKeys)
			}
			dst = w.appendItems(appendMapLen(dst, int(v.num/2)), v.Items(), depth+1)
		case v.kind == KindRecord:
			dst = w.appendPacked(dst, v.Record(), depth+1)
		default:
			dst = w.appendScalar(dst, v)
		}
	}
	return dst
}

func (w *Writer) appendScalar(dst []byte, v *Value) []byte {
	if v.isText() && uint64(len(dst))+v.num > MaxFrameSize+2*bufferSize+MaxDescriptorsSize {
		// The frame is too large whatever else is buffered, so save the copy.
		w.refuse(errFrameTooLarge)
		return dst
	}
	switch v.kind {
	case KindString:
		return appendString(dst, v.raw())
	case KindBytes:
		return appendBin(dst, v.raw())
	case KindInt:
		return w.appendInt(dst, v)
	case KindBool:
		return appendBool(dst, v.Bool())
	case KindFloat:
		return binary.BigEndian.AppendUint64(append(dst, msgpcode.Double), v.num)
	case KindTime:
		return w.appendTime(dst, v)
	}
	return append(dst, msgpcode.Nil)
}

func (w *Writer) appendInt(dst []byte, v *Value) []byte {
	if n, ok := v.Uint(); ok {
		return appendUint(dst, n)
	}
	if n, ok := v.Int(); ok {
		return appendNegative(dst, n)
	}
	start := len(dst)
	dst = appendBool(appendArrayLen(openExt(dst, packVarint), 2), v.negative)
	if !v.wide {
		return closeExt(binary.BigEndian.AppendUint64(append(dst, msgpcode.Bin8, 8), v.num), start)
	}
	if v.num > MaxIntSize {
		w.refuse(errIntTooLong)
	}
	return closeExt(appendBin(dst, v.raw()), start)
}

func (w *Writer) appendTime(dst []byte, v *Value) []byte {
	if !validTime(*v) {
		w.refuse(fmt.Errorf("%w: a time is outside the years 1 to 9999", ErrMalformed))
	}
	start := len(dst)
	dst = openExt(dst, packDatetime)
	if v.zone != 0 {
		var space [len("2006-01-02T15:04:05.000000+07:00:00")]byte
		return closeExt(appendString(appendArrayLen(dst, 1), string(appendISO(space[:0], *v, 'T'))), start)
	}
	t := v.Time()
	year, month, day := t.Date()
	hour, minute, second := t.Clock()
	dst = appendUint(appendArrayLen(dst, 7), uint64(year))
	dst = append(dst, byte(month), byte(day), byte(hour), byte(minute), byte(second))
	return closeExt(appendUint(dst, uint64(t.Nanosecond()/int(time.Microsecond))), start)
}

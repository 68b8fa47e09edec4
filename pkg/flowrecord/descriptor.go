package flowrecord

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// Field is a name and a type in a descriptor.
type Field struct {
	Type Type
	Name string
}

// Descriptor names a kind of record and lists its fields. It never changes.
type Descriptor struct {
	id     identifier
	fields []Field
	shapes []shape
	index  map[string]int
}

// identifier is how a record refers to its descriptor.
type identifier struct {
	name string
	hash uint32
}

var (
	recordName = regexp.MustCompile(`^[a-zA-Z]\w*(/[a-zA-Z]\w*)*$`)
	fieldName  = regexp.MustCompile(`^[a-zA-Z]\w*$`)
)

// NewDescriptor describes records called name, which is identifiers joined by "/".
func NewDescriptor(name string, fields ...Field) (*Descriptor, error) {
	for _, field := range fields {
		if _, known := field.Type.shape(); !known {
			return nil, fmt.Errorf("%w: field %.80q has the unknown type %.80q", ErrMalformed, field.Name, field.Type)
		}
	}
	return describe(name, slices.Clone(fields))
}

// describe allows unknown types, so that files of a later flow.record can be read.
func describe(name string, fields []Field) (*Descriptor, error) {
	if !recordName.MatchString(name) {
		return nil, fmt.Errorf("%w: record name %.80q is not identifiers joined by /", ErrMalformed, name)
	}
	d := &Descriptor{fields: fields, shapes: make([]shape, len(fields)), index: make(map[string]int, len(fields))}
	for i, field := range fields {
		if !fieldName.MatchString(field.Name) {
			return nil, fmt.Errorf("%w: field name %.80q is not a letter followed by letters, digits and _", ErrMalformed, field.Name)
		}
		if _, repeated := d.index[field.Name]; repeated {
			return nil, fmt.Errorf("%w: %.80s has two fields called %.80s", ErrMalformed, name, field.Name)
		}
		d.index[field.Name] = i
		d.shapes[i], _ = field.Type.shape()
	}
	d.id = identifier{strings.Clone(name), descriptorHash(name, fields)}
	return d, nil
}

func descriptorHash(name string, fields []Field) uint32 {
	hashed := []byte(name)
	for _, field := range fields {
		hashed = append(append(hashed, field.Name...), field.Type...)
	}
	sum := sha256.Sum256(hashed)
	return binary.BigEndian.Uint32(sum[:])
}

// Name returns the name of the records.
func (d *Descriptor) Name() string { return d.id.name }

// Hash returns the number that tells descriptors of the same name apart.
func (d *Descriptor) Hash() uint32 { return d.id.hash }

// Fields returns a copy of the fields, in order.
func (d *Descriptor) Fields() []Field { return slices.Clone(d.fields) }

// Equal reports whether both descriptors have the same name and fields.
func (d *Descriptor) Equal(other *Descriptor) bool {
	return d == other || d != nil && other != nil && d.id == other.id && slices.Equal(d.fields, other.fields)
}

func (d *Descriptor) misfit(i int, v Value) error {
	return fmt.Errorf("%w: field %.80s of %.80s has type %.80s, which cannot hold this %s value",
		ErrMalformed, d.fields[i].Name, d.id.name, d.fields[i].Type, v.kind)
}

// catalog holds the descriptors that a stream has declared.
type catalog struct {
	byID map[identifier]*Descriptor
	size int
}

// add declares d, whose frame has size bytes, and returns the copy to use for it.
func (c *catalog) add(d *Descriptor, size int) (*Descriptor, error) {
	if known := c.byID[d.id]; d.Equal(known) {
		return known, nil
	}
	if c.size+size > MaxDescriptorsSize {
		return nil, fmt.Errorf("%w: the descriptors take more than %d bytes; split the stream", ErrLimit, MaxDescriptorsSize)
	}
	if c.byID == nil {
		c.byID = map[identifier]*Descriptor{}
	}
	c.byID[d.id] = d
	c.size += size
	return d, nil
}

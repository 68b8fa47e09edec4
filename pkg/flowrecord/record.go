package flowrecord

import (
	"iter"
	"slices"
	"time"
)

// Record is values for a descriptor's fields, or else a named group of such records.
type Record struct {
	// Descriptor is nil for a group.
	Descriptor *Descriptor
	// Values has one value for each of the descriptor's fields.
	Values []Value

	// Source, Classification and Generated are the reserved fields that every
	// record has. Their zero values stand for nil.
	Source         string
	Classification string
	Generated      time.Time

	// Group names a group, and Members are its records, which are not groups.
	Group   string
	Members []Record
}

// Name returns the name of the record's descriptor or group.
func (r *Record) Name() string {
	if r.Descriptor == nil {
		return r.Group
	}
	return r.Descriptor.Name()
}

// Get returns the named field's value. In a group, the first member that has the field prevails.
func (r *Record) Get(name string) (Value, bool) {
	if r.Descriptor != nil {
		if i, found := r.Descriptor.index[name]; found && i < len(r.Values) {
			return r.Values[i], true
		}
		return Value{}, false
	}
	for i := range r.Members {
		if v, found := r.Members[i].Get(name); found {
			return v, true
		}
	}
	return Value{}, false
}

// All yields the declared fields with their values. For a group it yields those
// of every member, so names may repeat.
func (r *Record) All() iter.Seq2[Field, Value] {
	return func(yield func(Field, Value) bool) { r.each(yield) }
}

func (r *Record) each(yield func(Field, Value) bool) bool {
	if r.Descriptor == nil {
		for i := range r.Members {
			if !r.Members[i].each(yield) {
				return false
			}
		}
		return true
	}
	for i, v := range r.declared() {
		if !yield(r.Descriptor.fields[i], v) {
			return false
		}
	}
	return true
}

// declared returns the values that have a field.
func (r *Record) declared() []Value { return r.Values[:min(len(r.Values), len(r.Descriptor.fields))] }

func (r *Record) equal(other *Record) bool {
	return r.Descriptor.Equal(other.Descriptor) && slices.EqualFunc(r.Values, other.Values, Value.Equal) &&
		r.Source == other.Source && r.Classification == other.Classification && r.Generated.Equal(other.Generated) &&
		r.Group == other.Group && slices.EqualFunc(r.Members, other.Members, func(a, b Record) bool { return a.equal(&b) })
}

// reserved returns the values that follow the declared ones.
func (r *Record) reserved() (values [reservedValues]Value) {
	if r.Source != "" {
		values[0] = String(r.Source)
	}
	if r.Classification != "" {
		values[1] = String(r.Classification)
	}
	if !r.Generated.IsZero() {
		values[2] = Time(r.Generated)
	}
	values[3] = Uint(recordVersion)
	return values
}

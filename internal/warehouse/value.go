package warehouse

import (
	"encoding/json"
	"fmt"
	"math"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

var (
	tsvEscapes = strings.NewReplacer(`\`, `\\`, "\t", `\t`, "\n", `\n`, "\r", `\r`, "\x00", `\0`, "'", `\'`)
	timeType   = regexp.MustCompile(`Date(Time(?:64\((\d))?)?`)
	bigNumber  = regexp.MustCompile(`Decimal|Int128|Int256`)
)

// typedValue is a value from the driver, with the ClickHouse type of its column.
type typedValue struct {
	reflect.Value
	column string
}

// cell returns the value as TabSeparated has it.
func (v typedValue) cell() string {
	switch literal := v.literal(false); {
	case literal == "NULL":
		return `\N`
	case literal[0] == '\'':
		return literal[1 : len(literal)-1]
	default:
		return literal
	}
}

// literal returns the value in SQL or JSON.
func (v typedValue) literal(asJSON bool) string {
	quote, null := func(text string) string { return "'" + tsvEscapes.Replace(text) + "'" }, "NULL"
	if asJSON {
		quote, null = jsonString, "null"
	}
	inner := func(value reflect.Value) string { return typedValue{value, v.column}.literal(asJSON) }
	indirect := v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface
	if indirect && v.IsNil() {
		return null
	}
	if moment, ok := reflect.TypeAssert[time.Time](v.Value); ok {
		return quote(moment.Format(timeLayout(v.column)))
	}
	if stringer, ok := reflect.TypeAssert[fmt.Stringer](v.Value); ok && !v.pointsToTime() {
		if bigNumber.MatchString(v.column) && json.Valid([]byte(stringer.String())) {
			return stringer.String()
		}
		return quote(stringer.String())
	}
	var parts []string
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		return inner(v.Elem())
	case reflect.String:
		return quote(v.String())
	case reflect.Float32, reflect.Float64:
		if asJSON && (math.IsNaN(v.Float()) || math.IsInf(v.Float(), 0)) {
			return null
		}
		return strings.TrimPrefix(strings.ToLower(strconv.FormatFloat(v.Float(), 'f', -1, v.Type().Bits())), "+")
	case reflect.Slice, reflect.Array:
		for _, element := range v.Seq2() {
			parts = append(parts, inner(element))
		}
		if !asJSON && strings.HasPrefix(v.column, "Tuple") {
			return "(" + strings.Join(parts, ",") + ")"
		}
		return "[" + strings.Join(parts, ",") + "]"
	case reflect.Map:
		for key, element := range v.Seq2() {
			name := inner(key)
			if asJSON && name[0] != '"' {
				name = quote(name)
			}
			parts = append(parts, name+":"+inner(element))
		}
		slices.Sort(parts)
		return "{" + strings.Join(parts, ",") + "}"
	}
	return fmt.Sprint(v.Value)
}

func (v typedValue) pointsToTime() bool {
	_, ok := reflect.TypeAssert[*time.Time](v.Value)
	return ok
}

func timeLayout(column string) string {
	match := timeType.FindStringSubmatch(column)
	switch {
	case match == nil:
		return time.DateTime
	case match[1] == "":
		return time.DateOnly
	}
	digits, _ := strconv.Atoi(match[2])
	return strings.TrimSuffix(time.DateTime+"."+strings.Repeat("0", digits), ".")
}

func jsonString(text string) string {
	encoded, _ := json.Marshal(text)
	return string(encoded)
}

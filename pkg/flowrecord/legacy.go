package flowrecord

import (
	"math"
	"net/netip"
	"strings"
	"time"
)

// upgrade rewrites a value that older releases of flow.record, or other
// writers, store in another form than today's. Other values stay as they are.
func (s shape) upgrade(v *Value) {
	if !s.list {
		*v = s.class.upgrade(*v)
		return
	}
	items := v.Items()
	for i := range items {
		items[i] = s.class.upgrade(items[i])
	}
}

func (c class) upgrade(v Value) Value {
	switch c {
	case classString, classNetwork, classInterface, classIPv4Subnet:
		if v.isText() {
			return String(v.raw())
		}
	case classBytes:
		if v.isText() {
			return Bytes(v.raw())
		}
	case classBoolean:
		if n, ok := v.Uint(); ok && n <= 1 {
			return Bool(n == 1)
		}
	case classFloat:
		if n, ok := v.Int(); ok {
			return Float(float64(n))
		}
	case classDatetime:
		if t, ok := looseTime(v); ok {
			return t
		}
	case classAddress:
		if addr, ok := netip.AddrFromSlice([]byte(v.Text())); ok && v.kind == KindBytes {
			return Addr(addr)
		}
	case classPath:
		if v.isText() {
			return Path(v.raw(), false)
		}
	case classCommand:
		return upgradeCommand(v)
	}
	return v
}

// upgradeCommand joins the form [[executable, [arguments]], style].
func upgradeCommand(v Value) Value {
	if v.isText() {
		return Path(v.raw(), false)
	}
	if v.kind != KindList || v.num != 2 {
		return v
	}
	split := v.Items()[0]
	if split.kind == KindNil {
		return Value{}
	}
	if split.kind != KindList || split.num != 2 {
		return v
	}
	_, windows := v.Path()
	var words []string
	for i, word := range append([]Value{split.Items()[0]}, split.Items()[1].Items()...) {
		text := word.Text()
		switch {
		case !windows && (text == "" || strings.ContainsAny(text, shellSpace+`'"\`)):
			text = "'" + strings.ReplaceAll(text, "'", `'"'"'`) + "'"
		case windows && i == 0 && strings.Contains(text, " "):
			text = "'" + text + "'"
		}
		words = append(words, text)
	}
	return Path(strings.Join(words, " "), windows)
}

// Python's datetime holds the years 1 to 9999.
const (
	minUnixSeconds = -62135596800
	maxUnixSeconds = 253402300799
	secondsPerDay  = 24 * 60 * 60
)

func validTime(v Value) bool {
	const micro = int64(time.Second / time.Microsecond)
	local := int64(v.num) + int64(v.zone)*micro
	return local >= minUnixSeconds*micro && local < (maxUnixSeconds+1)*micro && max(v.zone, -v.zone) < secondsPerDay
}

var isoLayouts = [...]string{
	time.RFC3339, "2006-01-02T15:04:05Z07:00:00", "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05Z07",
	"2006-01-02T15:04:05", "2006-01-02T15:04Z07:00", "2006-01-02T15:04", time.DateOnly,
}

// looseTime reads Unix seconds or ISO 8601 text. A time without a zone is in UTC.
func looseTime(v Value) (Value, bool) {
	seconds, isNumber := v.Float(), v.kind == KindFloat
	if n, ok := v.Int(); ok {
		seconds, isNumber = float64(n), true
	}
	if isNumber && seconds >= minUnixSeconds && seconds <= maxUnixSeconds {
		whole, fraction := math.Modf(seconds)
		return Time(time.Unix(int64(whole), int64(math.RoundToEven(fraction*1e6))*1e3).UTC()), true
	}
	if v.isText() {
		text := strings.Replace(v.raw(), " ", "T", 1)
		for _, layout := range isoLayouts {
			if t, err := time.Parse(layout, text); err == nil {
				return Time(t), validTime(Time(t))
			}
		}
	}
	return Value{}, false
}

// civilTime reads [year, month, day, hour, minute, second, microsecond] in UTC.
// As in Python, the parts after the day may be left out.
func civilTime(parts []Value) (Value, bool) {
	limits := [...]uint64{9999, 12, 31, 23, 59, 59, 999999}
	var n [len(limits)]int
	if len(parts) > len(n) {
		return Value{}, false
	}
	for i := range parts {
		part, ok := parts[i].Uint()
		if !ok || part > limits[i] {
			return Value{}, false
		}
		n[i] = int(part)
	}
	t := time.Date(n[0], time.Month(n[1]), n[2], n[3], n[4], n[5], n[6]*1e3, time.UTC)
	const daysOfEveryMonth = 28
	return Time(t), min(n[0], n[1], n[2]) > 0 && (n[2] <= daysOfEveryMonth || t.Day() == n[2])
}

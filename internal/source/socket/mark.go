package socket

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unsafe"

	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

// A forwarded entry bears a mark, by which a collector that also follows the
// journal knows that it has the entry already:
//
//	AUDITLINE_FORWARDED=v1 time=<µs> pid=<pid> uid=<uid> gid=<gid> mac=<hex>
//
// The ids are the sender's. Senders can read marks, so one must be of no use for
// hiding another entry: it holds once, for one content and one _UID, and briefly.
const (
	markField   = "AUDITLINE_FORWARDED"
	markPrefix  = "v1 time="
	macPrefix   = " mac="
	macSize     = 16
	maxMarkSize = 160
	// markLifetime, in microseconds, is how far from its time a mark may be sent.
	markLifetime = int64(10 * time.Second / time.Microsecond)
	// keyPrefix is the key file's format and version. The key follows in hex.
	keyPrefix = "auditline-forward-key-1 "
)

type markKey [32]byte

// loadMarkKey also reads the key when forwarding is off, for entries forwarded earlier.
func loadMarkKey(path string, forwarding bool) (key markKey, err error) {
	content, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		rand.Read(key[:])
		if path == "" || !forwarding {
			return key, nil
		}
		// A crash here leaves no key or a whole one, and nothing marked with it.
		return key, durable.WriteFile(path, fmt.Appendf(nil, "%s%x\n", keyPrefix, key), 0o600)
	} else if err != nil {
		return key, err
	}
	digits, known := strings.CutPrefix(strings.TrimSpace(string(content)), keyPrefix)
	decoded, err := hex.DecodeString(digits)
	if !known || err != nil || len(decoded) != len(key) {
		return key, fmt.Errorf("%s is damaged or from a later release: delete it, and entries forwarded just before the last stop may be taken twice", path)
	}
	return markKey(decoded), nil
}

// marker makes and checks marks.
type marker struct {
	mac     hash.Hash
	last    int64
	fields  []events.Field
	scratch []byte
}

func newMarker(key markKey) *marker { return &marker{mac: hmac.New(sha256.New, key[:])} }

// mark returns the entry with a new mark, for sending as the user uid.
func (m *marker) mark(entry copied, uid uint32) []byte {
	// Times rise strictly, unless the clock is set back beyond any mark's life.
	if now := time.Now().UnixMicro(); now > m.last || m.last-now > markLifetime {
		m.last = now
	} else {
		m.last++
	}
	var decoder journal.NativeDecoder
	decoder.Reset(unsafe.String(unsafe.SliceData(entry.encoded), len(entry.encoded)))
	m.fields, _ = decoder.Next(m.fields[:0])
	claims := fmt.Sprintf("%s%d pid=%d uid=%d gid=%d", markPrefix, m.last, entry.from.Pid, entry.from.Uid, entry.from.Gid)
	return fmt.Appendf(entry.encoded, "%s=%s%s%s\n", markField, claims, macPrefix, m.sign(claims, strconv.FormatUint(uint64(uid), 10)))
}

// sign covers m.fields, except those that journald adds, in an order of its own:
// a journal file does not keep that of repeated names.
func (m *marker) sign(claims, uid string) string {
	defer clear(m.fields)
	fields := slices.DeleteFunc(m.fields, func(f events.Field) bool {
		return f.Name == markField || strings.HasPrefix(f.Name, "_") || strings.HasPrefix(f.Name, "OBJECT_")
	})
	slices.SortFunc(fields, func(a, b events.Field) int {
		return cmp.Or(strings.Compare(a.Name, b.Name), strings.Compare(a.Value, b.Value))
	})
	m.mac.Reset()
	m.write(claims, uid)
	for _, field := range fields {
		m.write(field.Name, field.Value)
	}
	return hex.EncodeToString(m.mac.Sum(m.scratch[:0])[:macSize])
}

func (m *marker) write(texts ...string) {
	for _, text := range texts {
		m.scratch = binary.BigEndian.AppendUint64(m.scratch[:0], uint64(len(text)))
		m.mac.Write(m.scratch)
		m.mac.Write(unsafe.Slice(unsafe.StringData(text), len(text)))
	}
}

// SkipForwarded wraps the sink of a source that follows the journal, and leaves
// out the entries that this collector has forwarded there. In doubt it keeps one.
func (l *Listener) SkipForwarded(sink source.Sink) source.Sink {
	return &skipper{Sink: sink, marker: newMarker(l.key), latest: map[string]int64{}}
}

type skipper struct {
	source.Sink
	mu     sync.Mutex
	marker *marker
	// latest holds the time of each _UID's last mark. Marks of different users
	// lie in different files, and so may come in any order.
	latest map[string]int64
}

func (s *skipper) Take(ctx context.Context, delivery source.Delivery) error {
	if slices.ContainsFunc(delivery.Entries, func(e source.Entry) bool { return valueOf(e.Fields, markField) != "" }) {
		s.mu.Lock()
		delivery.Entries = slices.DeleteFunc(slices.Clone(delivery.Entries), s.forwarded)
		s.mu.Unlock()
	}
	return s.Sink.Take(ctx, delivery)
}

func (s *skipper) forwarded(entry source.Entry) bool {
	claims, mac, _ := strings.Cut(valueOf(entry.Fields, markField), macPrefix)
	digits, _, _ := strings.Cut(strings.TrimPrefix(claims, markPrefix), " ")
	marked, err := strconv.ParseInt(digits, 10, 64)
	if err != nil {
		return false
	}
	uid := valueOf(entry.Fields, "_UID")
	s.marker.fields = append(s.marker.fields[:0], entry.Fields...)
	if !hmac.Equal([]byte(mac), []byte(s.marker.sign(claims, uid))) {
		return false
	}
	sent, _ := strconv.ParseInt(valueOf(entry.Fields, "_SOURCE_REALTIME_TIMESTAMP"), 10, 64)
	stale := max(sent-marked, marked-sent) > markLifetime
	repeated := marked <= s.latest[uid] && s.latest[uid]-marked <= 2*markLifetime
	if stale || repeated {
		return false
	}
	s.latest[strings.Clone(uid)] = marked
	return true
}

// valueOf returns a field's value if the name occurs exactly once.
func valueOf(fields []events.Field, name string) (value string) {
	count := 0
	for i := range fields {
		if fields[i].Name == name {
			value = fields[i].Value
			count++
		}
	}
	if count != 1 {
		return ""
	}
	return value
}

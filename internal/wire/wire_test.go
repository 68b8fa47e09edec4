package wire

import (
	"errors"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
)

type message struct {
	Name   string            `msgpack:"name"`
	Data   []byte            `msgpack:"data"`
	Counts map[string]uint64 `msgpack:"counts"`
}

var format = Format[message]{Letter: 'T', Version: 1, Limit: 1 << 16}

func TestMessagesRoundTripAndCutOnesFail(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		want := message{rapid.String().Draw(t, "name"), rapid.SliceOfN(rapid.Byte(), 1, 300).Draw(t, "data"),
			rapid.MapOfN(rapid.String(), rapid.Uint64(), 1, 20).Draw(t, "counts")}
		data := format.Encode(&want)
		if got, err := format.Decode(data); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatal(got, err)
		}
		if _, err := format.Decode(data[:rapid.IntRange(0, len(data)-1).Draw(t, "cut")]); !errors.Is(err, ErrMalformed) {
			t.Fatal(err)
		}
	})
}

func TestLimitsAreCheckedBeforeDecoding(t *testing.T) {
	for data, want := range map[string]string{
		"ALT\x01\x81\xa1x" + strings.Repeat("\x91", 1000) + "\x00": "levels",
		"ALT\x01\x81\xa4data\xc6\xff\xff\xff\xff":                  "unexpected EOF",
		"ALT\x01\x81\xa6counts\xdf\xff\xff\xff\xff":                "unexpected EOF",
		"ALT\x01\x80" + strings.Repeat("x", 1<<16):                 "over the limit",
		"ALT\x01\x80x": "trailing",
		"ALX\x01\x80":  "does not start",
		"ALT\x02\x80":  "upgrade",
	} {
		if _, err := format.Decode([]byte(data)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %q", data, err, want)
		}
	}
}

func TestUnknownKeysAreIgnored(t *testing.T) {
	if got, err := format.Decode([]byte("ALT\x01\x82\xa5later\x92\x01\x02\xa4name\xa1a")); err != nil || got.Name != "a" {
		t.Error(got, err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(format.Encode(&message{"a", []byte{1}, map[string]uint64{"b": 2}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := format.Decode(data); err != nil && !errors.Is(err, ErrMalformed) && !errors.Is(err, ErrNewer) {
			t.Fatal(err)
		}
	})
}

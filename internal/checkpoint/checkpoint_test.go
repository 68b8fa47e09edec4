package checkpoint

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"golang.org/x/mod/sumdb/note"
	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

var sample = Checkpoint{Deployment: "site/1", Log: events.Log{Host: "web 1+", ID: 7}, Size: 3, Root: codec.Hash{0xff}}

func newSigner(t *testing.T) (signer *Signer, private string) {
	private, public, err := Generate("example.com/audit")
	if err == nil {
		signer, err = ParseSigner(private)
	}
	if err != nil || signer.Public() != public {
		t.Fatalf("the public key is not %s: %v", public, err)
	}
	return signer, private
}

func TestOtherToolsReadACheckpoint(t *testing.T) {
	signer, _ := newSigner(t)
	signed, err := signer.Sign(sample.Text())
	verifier, keyErr := note.NewVerifier(signer.Public())
	if err = errors.Join(err, keyErr); err != nil {
		t.Fatal(err)
	}
	opened, err := note.Open(signed, note.VerifierList(verifier))
	if want := "auditline/site%2F1/web%201%2B/7\n3\n/wAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=\n"; err != nil || opened.Text != want {
		t.Fatalf("%s: %v", signed, err)
	}
	other, _ := newSigner(t)
	for name, signed := range map[string][]byte{"unsigned": []byte(sample.Text()), "changed": bytes.Replace(signed, []byte("\n3\n"), []byte("\n2\n"), 1)} {
		if _, err := signer.Keys().Open(signed); !errors.Is(err, ErrUntrusted) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if _, err := other.Keys().Open(signed); !errors.Is(err, ErrUntrusted) {
		t.Errorf("another key of the same name: %v", err)
	}
}

func TestAnyLogRoundTrips(t *testing.T) {
	signer, _ := newSigner(t)
	testenv.Check(t, func(t *rapid.T) {
		text := rapid.SliceOfN(rapid.Byte(), 1, 40)
		want := Checkpoint{
			Deployment: string(text.Draw(t, "deployment")), Size: rapid.Uint64Max(events.MaxSeq).Draw(t, "size"),
			Log: events.Log{Host: string(text.Draw(t, "host")), ID: rapid.Uint64Range(1, events.MaxLogID).Draw(t, "id")},
		}
		signed, err := signer.Sign(want.Text())
		if got, openErr := signer.Keys().Open(signed); got != want || err != nil {
			t.Fatalf("opened %+v: %v, %v", got, err, openErr)
		}
		plain := []byte(want.Text())
		list := [][]byte{signed, signed, plain, plain, signed}
		if got := Split(bytes.Join(list, []byte("\n"))); !slices.EqualFunc(got, list, bytes.Equal) {
			t.Fatalf("split into %q", got)
		}
		edited := []byte(strings.NewReplacer("\n", "\r", "—", "\x97").Replace(string(signed)))
		if got := Split(slices.Concat(signed, edited)); !slices.EqualFunc(got, list[:2], bytes.Equal) {
			t.Fatalf("split into %q", got)
		}
	})
}

func TestKeyFilesAsPeopleSaveThem(t *testing.T) {
	a, private := newSigner(t)
	b, _ := newSigner(t)
	save := func(content []byte) string {
		path := filepath.Join(t.TempDir(), "key")
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	text := "\ufeff# ours\r\n" + a.Public() + " \r\n\r\n" + b.Public()
	wide, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(text)))
	for _, content := range [][]byte{[]byte(text), wide} {
		if keys, err := LoadKeys(save(content)); err != nil || len(keys) != 2 {
			t.Errorf("%d keys: %v", len(keys), err)
		}
	}
	if again, err := LoadSigner(save([]byte("\ufeff" + private + "\r\n"))); err != nil || !bytes.Equal(again.MAC(nil), a.MAC(nil)) {
		t.Errorf("private key: %v", err)
	}
	secret := private[len(private)-30:]
	for _, content := range []string{"", "junk", private} {
		if _, err := LoadKeys(save([]byte(content))); err == nil || strings.Contains(err.Error(), secret) {
			t.Errorf("loading %.10q as public keys: %v", content, err)
		}
	}
	if _, err := ParseSigner(a.Public()); err == nil || strings.Contains(fmt.Sprintf("%v %+v", a, a), secret) {
		t.Error("a public key passed as a private one, or a signer prints its secret")
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample.Text() + "\n— name AAAA\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, signed := range append(Split(data), data) {
			if c, err := Parse(signed); err == nil && c.Text() != Text(signed) {
				t.Fatalf("%q reads as %q", signed, c.Text())
			}
		}
		if keys, _ := ParseKeys(string(data)); keys.Check(data) == nil {
			t.Fatal("a list of keys passed as a signed note")
		}
	})
}

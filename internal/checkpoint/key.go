// Package checkpoint signs and opens statements about logs, in the C2SP formats
// signed-note and tlog-checkpoint, with Ed25519.
package checkpoint

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"unicode"

	"golang.org/x/mod/sumdb/note"
	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	privatePrefix = "PRIVATE+KEY+"
	// A key takes about 100 bytes, so this is room for thousands.
	maxKeyFile = 1 << 20
)

// Signer is a private key. A nil Signer writes statements without a signature.
type Signer struct {
	signer note.Signer
	public string
	keys   Keys
	macKey []byte
}

// Keys are the public keys that a reader trusts.
type Keys []note.Verifier

// Generate makes a key pair in signed-note form.
func Generate(name string) (private, public string, err error) {
	unfit := func(r rune) bool { return r == '+' || r == ' ' || r == unicode.ReplacementChar || !unicode.IsPrint(r) }
	if name == "" || strings.ContainsFunc(name, unfit) {
		return "", "", fmt.Errorf("key name %q: use printable text without spaces or plus signs, such as audit.example.com", name)
	}
	return note.GenerateKey(rand.Reader, name)
}

// ParseSigner reads a private key. Errors never repeat the text.
func ParseSigner(text string) (*Signer, error) {
	lines := keyLines(text)
	if len(lines) != 1 || !strings.HasPrefix(lines[0], privatePrefix) {
		return nil, errors.New("not a private key: want the one line starting with " + privatePrefix + " that `auditline keygen` writes to signing.key")
	}
	signer, err := note.NewSigner(lines[0])
	if err != nil {
		return nil, fmt.Errorf("damaged private key: %w", err)
	}
	// NewSigner has checked the form: PRIVATE+KEY+name+id+base64(algorithm, seed).
	secret, err := base64.StdEncoding.DecodeString(strings.SplitN(lines[0], "+", 5)[4])
	if err != nil {
		return nil, err
	}
	_, public, err := note.GenerateKey(strings.NewReader(string(secret[1:])), signer.Name())
	if err != nil {
		return nil, err
	}
	keys, err := ParseKeys(public)
	derive := hmac.New(sha256.New, secret)
	derive.Write([]byte("auditline archive block MAC v1"))
	return &Signer{signer: signer, public: public, keys: keys, macKey: derive.Sum(nil)}, err
}

// LoadSigner reads a private key from a file.
func LoadSigner(path string) (*Signer, error) {
	text, err := ReadText(path, maxKeyFile)
	if err != nil {
		return nil, err
	}
	signer, err := ParseSigner(string(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return signer, nil
}

// Public returns the public key, as verify.key holds it.
func (s *Signer) Public() string { return s.public }

// String returns the public key, so that printing a signer reveals no secret.
func (s *Signer) String() string { return s.public }

// LogValue keeps the secret out of structured logs.
func (s *Signer) LogValue() slog.Value { return slog.StringValue(s.public) }

// Keys returns the signer's own public key, or none for a nil Signer.
func (s *Signer) Keys() Keys {
	if s == nil {
		return nil
	}
	return s.keys[:1:1]
}

// MAC authenticates data to the key's holder, far more cheaply than a signature.
func (s *Signer) MAC(data []byte) []byte {
	var key []byte
	if s != nil {
		key = s.macKey
	}
	mac := hmac.New(sha256.New, key)
	mac.Write(data)
	return mac.Sum(nil)
}

// ParseKeys reads public keys, one to a line. Blank lines and lines that start with # are skipped.
func ParseKeys(text string) (Keys, error) {
	var keys Keys
	for i, line := range keyLines(text) {
		if strings.HasPrefix(line, privatePrefix) {
			return nil, errors.New("this is a private key: keep it secret, and give the public key (verify.key) instead")
		}
		key, err := note.NewVerifier(line)
		if err != nil {
			return nil, fmt.Errorf("key %d is not of the form NAME+ID+KEY that `auditline keygen` writes to verify.key: %w", i+1, err)
		}
		keys = append(keys, key)
	}
	return keys, nil
}

// LoadKeys reads the public keys in files, each of which must hold at least one.
func LoadKeys(paths ...string) (Keys, error) {
	var all Keys
	for _, path := range paths {
		text, err := ReadText(path, maxKeyFile)
		if err != nil {
			return nil, err
		}
		keys, err := ParseKeys(string(text))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		if len(keys) == 0 {
			return nil, fmt.Errorf("%s holds no key: give the verify.key that `auditline keygen` or `auditline up` wrote", path)
		}
		all = append(all, keys...)
	}
	return all, nil
}

// Verifier finds a key for note.Open. A key that was given twice is no error.
func (k Keys) Verifier(name string, hash uint32) (note.Verifier, error) {
	for _, key := range k {
		if key.Name() == name && key.KeyHash() == hash {
			return key, nil
		}
	}
	return nil, &note.UnknownVerifierError{Name: name, KeyHash: hash}
}

func keyLines(text string) []string {
	var lines []string
	for line := range strings.FieldsFuncSeq(strings.TrimPrefix(text, "\ufeff"), func(r rune) bool { return r == '\n' || r == '\r' }) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			lines = append(lines, line)
		}
	}
	return lines
}

// ReadText reads a file that people pass around, such as a key or a proof. It
// undoes what editors and mail add: a byte-order mark, UTF-16 and CR line ends.
func ReadText(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, textunicode.BOMOverride(transform.Nop)), limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(text)) > limit {
		return nil, fmt.Errorf("%s is over the limit of %d bytes for this kind of file", path, limit)
	}
	return []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text))), nil
}

// Package access decides who makes a request to the syncer, and for which hosts.
package access

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// Rights are what one credential may do.
type Rights struct {
	// Name stands for the credential in logs and notices.
	Name        string
	Read, Write Patterns
}

// Full returns the rights to read and write every host.
func Full(name string) *Rights { return &Rights{Name: name, Read: Patterns{"*"}, Write: Patterns{"*"}} }

// Sees reports whether the credential may learn which events of host exist.
// A writer needs that to send only what is missing.
func (r *Rights) Sees(host string) bool { return r.Read.Match(host) || r.Write.Match(host) }

// key finds a credential. Secrets are looked up by digest, so that the time a
// lookup takes says nothing about them.
type key struct {
	kind, name string
	digest     [sha256.Size]byte
}

func tokenKey(token string) key { return key{kind: "token", digest: sha256.Sum256([]byte(token))} }

func passwordKey(user, password string) key {
	return key{kind: "password", name: user, digest: sha256.Sum256([]byte(password))}
}

func certificateKey(name string) key { return key{kind: "certificate", name: name} }

// Table holds credentials. The zero value admits nobody.
type Table struct{ rights map[key]*Rights }

func (t *Table) add(k key, rights *Rights) error {
	if earlier := t.rights[k]; earlier != nil {
		return fmt.Errorf("the same credential is given to %q already", earlier.Name)
	}
	if t.rights == nil {
		t.rights = map[key]*Rights{}
	}
	t.rights[k] = rights
	return nil
}

// AddToken admits token, as a bearer token or as any user's password.
func (t *Table) AddToken(token string, rights *Rights) error { return t.add(tokenKey(token), rights) }

// Empty reports whether the table admits nobody.
func (t *Table) Empty() bool { return len(t.rights) == 0 }

// HasCertificates reports whether any credential is a client certificate.
func (t *Table) HasCertificates() bool {
	for k := range t.rights {
		if k.kind == "certificate" {
			return true
		}
	}
	return false
}

// Identify returns the rights of a request's credential, or nil. A wrong
// Authorization header is not made up for by a certificate.
func (t *Table) Identify(r *http.Request) *Rights {
	if user, password, basic := r.BasicAuth(); basic {
		return t.first(passwordKey(user, password), tokenKey(password))
	}
	if header := r.Header.Get("Authorization"); header != "" {
		scheme, token, _ := strings.Cut(header, " ")
		if !strings.EqualFold(scheme, "Bearer") {
			return nil
		}
		return t.first(tokenKey(strings.TrimSpace(token)))
	}
	if r.TLS == nil || len(r.TLS.VerifiedChains) == 0 {
		return nil
	}
	leaf := r.TLS.VerifiedChains[0][0]
	var keys []key
	for _, name := range slices.Concat([]string{leaf.Subject.CommonName}, leaf.DNSNames) {
		keys = append(keys, certificateKey(name))
	}
	return t.first(keys...)
}

func (t *Table) first(keys ...key) *Rights {
	for _, k := range keys {
		if rights := t.rights[k]; rights != nil {
			return rights
		}
	}
	return nil
}

// Parse reads lines of "NAME CREDENTIAL RIGHT...". Its errors give the line's
// number and none of its text, which may be secret.
func Parse(text string) (*Table, error) {
	table := new(Table)
	for i, line := range strings.Split(text, "\n") {
		if words := Words(line); len(words) > 0 {
			if err := table.addLine(words); err != nil {
				return nil, fmt.Errorf("line %d: %w", i+1, err)
			}
		}
	}
	return table, nil
}

// Words splits a line of a settings file, up to a word that starts with "#".
func Words(line string) []string {
	words := strings.Fields(line)
	if comment := slices.IndexFunc(words, func(word string) bool { return word[0] == '#' }); comment >= 0 {
		return words[:comment]
	}
	return words
}

func (t *Table) addLine(words []string) error {
	if len(words) < 3 {
		return errors.New("want a name, a credential and rights, as in: edge token:SECRET write:edge-*")
	}
	rights := &Rights{Name: words[0]}
	for i, word := range words[2:] {
		right, escaped, _ := strings.Cut(word, ":")
		pattern, err := url.PathUnescape(escaped)
		switch {
		case err != nil || pattern == "" || right != "read" && right != "write":
			return fmt.Errorf("word %d: want read:PATTERN or write:PATTERN, with %%20 for a space and %%25 for %%", i+3)
		case right == "read":
			rights.Read = append(rights.Read, pattern)
		default:
			rights.Write = append(rights.Write, pattern)
		}
	}
	k, err := parseCredential(rights.Name, words[1])
	if err != nil {
		return err
	}
	return t.add(k, rights)
}

func parseCredential(name, word string) (key, error) {
	kind, value, _ := strings.Cut(word, ":")
	switch {
	case value == "":
	case kind == "token":
		return tokenKey(value), nil
	case kind == "password":
		return passwordKey(name, value), nil
	case kind == "certificate":
		if name, err := url.PathUnescape(value); err == nil {
			return certificateKey(name), nil
		}
	case kind == "token-sha256":
		// The digest of nothing comes from hashing an unset variable, and would admit anyone.
		if raw, err := hex.DecodeString(value); err == nil && len(raw) == sha256.Size && [sha256.Size]byte(raw) != sha256.Sum256(nil) {
			return key{kind: "token", digest: [sha256.Size]byte(raw)}, nil
		}
	}
	return key{}, errors.New("word 2: want token:SECRET, token-sha256:HEX, password:SECRET or certificate:NAME, and a secret that is not empty")
}

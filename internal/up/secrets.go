package up

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/durable"
	"github.com/auditline/auditline/internal/stage"
)

// keep returns the secret in a file, and makes one first if there is none.
func keep(path string, generate func() (string, error)) (stage.Secret, error) {
	secret, err := stage.ReadSecret(path)
	if secret != "" || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return secret, err
	}
	text, err := generate()
	if err != nil {
		return "", err
	}
	return stage.Secret(text), durable.WriteFile(path, []byte(text+"\n"), 0o600)
}

func (p *Pipeline) loadSecrets() (err error) {
	token, err := keep(p.dir.Token(), func() (string, error) { return rand.Text(), nil })
	if err != nil {
		return err
	}
	if !p.settings.syncer.NoAuth {
		p.settings.syncer.Token = token
	}
	chainer := &p.settings.chainer
	if chainer.SigningKey == "" {
		chainer.SigningKey, err = keep(p.dir.SigningKey(), func() (string, error) {
			private, _, err := checkpoint.Generate("auditline")
			return private, err
		})
		if err != nil {
			return err
		}
	}
	signer, err := checkpoint.ParseSigner(string(chainer.SigningKey))
	if err != nil {
		return fmt.Errorf("signing key (%s, or AUDITLINE_SIGNING_KEY): %w", p.dir.SigningKey(), err)
	}
	// Earlier keys stay in verify.key, so replacing the signing key rotates it.
	chainer.EarlierKeys = append(chainer.EarlierKeys, p.dir.VerifyKey())
	known, err := os.ReadFile(p.dir.VerifyKey())
	if err != nil && !errors.Is(err, fs.ErrNotExist) || strings.Contains(string(known), signer.Public()) {
		return err
	}
	keys := strings.TrimSpace(strings.TrimSpace(string(known))+"\n"+signer.Public()) + "\n"
	return durable.WriteFile(p.dir.VerifyKey(), []byte(keys), 0o644)
}

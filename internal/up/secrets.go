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

func (p *Pipeline) loadSecrets() (err error) {
	token, err := stage.ReadSecret(p.dir.Token())
	if token == "" && (err == nil || errors.Is(err, fs.ErrNotExist)) {
		token = stage.Secret(rand.Text())
		err = durable.WriteFile(p.dir.Token(), []byte(token+"\n"), 0o600)
	}
	if err != nil {
		return err
	}
	if !p.settings.syncer.NoAuth {
		p.settings.syncer.Token = token
	}
	chainer := &p.settings.chainer
	if chainer.SigningKey == "" {
		if !exists(p.dir.SigningKey()) {
			_, err = checkpoint.WriteKeys("auditline", p.dir.SigningKey(), p.dir.VerifyKey(), false)
		}
		if err == nil {
			chainer.SigningKey, err = stage.ReadSecret(p.dir.SigningKey())
		}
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

package checkpoint

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/auditline/auditline/internal/durable"
)

// WriteKeys makes a key pair, stores it and returns the public key. It replaces
// a private key only if rotate is set, and never drops a public one.
func WriteKeys(name, privatePath, publicPath string, rotate bool) (string, error) {
	private, public, err := Generate(name)
	if err != nil {
		return "", err
	}
	earlier, err := earlierKeys(privatePath, publicPath, rotate)
	if err != nil {
		return "", err
	}
	if err := durable.MkdirAll(filepath.Dir(privatePath), 0o750); err != nil {
		return "", err
	}
	if err := durable.WriteFile(publicPath, []byte(earlier+public+"\n"), 0o644); err != nil {
		return "", err
	}
	// A crash here leaves a public key that never signs anything.
	return public, durable.WriteFile(privatePath, []byte(private+"\n"), 0o600)
}

// earlierKeys returns the lines that the public file must keep.
func earlierKeys(privatePath, publicPath string, rotate bool) (string, error) {
	text, err := ReadText(publicPath, maxKeyFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	earlier := string(text)
	if _, err := ParseKeys(earlier); err != nil {
		return "", fmt.Errorf("%s: %w", publicPath, err)
	}
	if earlier != "" && !strings.HasSuffix(earlier, "\n") {
		earlier += "\n"
	}
	if _, err := os.Lstat(privatePath); errors.Is(err, fs.ErrNotExist) {
		return earlier, nil
	}
	if !rotate {
		return "", fmt.Errorf("%s exists: pass --rotate to replace it, or choose another folder", privatePath)
	}
	old, err := LoadSigner(privatePath)
	if err != nil {
		return "", err
	}
	if !strings.Contains(earlier, old.Public()) {
		earlier += old.Public() + "\n"
	}
	return earlier, nil
}

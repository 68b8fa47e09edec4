package main

import (
	"os"
	"strings"
	"testing"

	at "github.com/auditline/auditline/internal/archive/archivetest"
)

func TestKeygenGuardsAndRotatesKeys(t *testing.T) {
	dir, c := signedFolder(t)
	if info, err := os.Stat(dir.SigningKey()); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the private key is %v: %v", info, err)
	}
	wantVerb(t, exitTrouble, "--rotate", "keygen", string(dir))
	wantVerb(t, exitTrouble, "without spaces", "keygen", "--name", "a b", t.TempDir())
	public := wantVerb(t, 0, "second+", "keygen", "--rotate", "--name", "second", string(dir))
	keys, err := os.ReadFile(dir.VerifyKey())
	at.Must(t, err)
	if strings.Count(string(keys), "\n") != 2 || !strings.HasSuffix(string(keys), public) {
		t.Errorf("verify.key holds %q", keys)
	}
	extendArchive(t, dir, c)
	wantVerb(t, 0, "intact: 40 records", "verify", "--key", dir.VerifyKey(), string(dir))
	wantVerb(t, exitFinding, "not signed by a trusted key", "verify", "--key", saveInput(t, public), string(dir))
}

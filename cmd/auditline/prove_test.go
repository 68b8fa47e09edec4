package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	at "github.com/auditline/auditline/internal/archive/archivetest"
)

func TestProveThenVerifyOffline(t *testing.T) {
	dir, c := signedFolder(t)
	other, _ := signedFolder(t)
	key, path := "--key="+dir.VerifyKey(), filepath.Join(t.TempDir(), "event.proof")
	wantVerb(t, exitTrouble, "--seq or --filter", "prove", string(dir))
	wantVerb(t, exitTrouble, "no event matches", "prove", "--seq", "31", string(dir))
	wantVerb(t, 0, "", "prove", "--host", c.Log.Host, "--log", "1", "--seq", "17", "-o", path, string(dir))
	text := wantVerb(t, 0, "", "prove", "--filter", "(actor=user3)", "--dir", string(dir))
	at.Must(t, os.RemoveAll(dir.Archive()))

	wantVerb(t, 0, "MESSAGE=message 17.", "verify", key, path)
	wantVerb(t, 0, "intact: 4 records", "verify", key, saveInput(t, "\ufeff"+strings.ReplaceAll(text, "\n", "\r\n")))
	wantVerb(t, exitFinding, "was changed", "verify", key, saveInput(t, strings.Replace(text, "user3", "user4", 1)))
	wantVerb(t, exitFinding, "malformed proof", "verify", key, saveInput(t, text[:len(text)/2]))
	wantVerb(t, exitFinding, "not signed by a trusted key", "verify", "--key", other.VerifyKey(), path)
}

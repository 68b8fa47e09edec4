package main

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/archive"
	at "github.com/auditline/auditline/internal/archive/archivetest"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/internal/verify"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

// wantVerb runs a command, and requires its exit status and words in its output.
func wantVerb(t *testing.T, status int, says string, args ...string) string {
	t.Helper()
	stdout, stderr, got := runOnInput(t, args...)
	if got != status || !strings.Contains(stdout+stderr, says) {
		t.Fatalf("%v: exit %d, want %d and %q:\n%s%s", args, got, status, says, stdout, stderr)
	}
	return stdout
}

// signedFolder is laid out as that of `up`, with 30 records of one log in three segments.
func signedFolder(t *testing.T) (datadir.Dir, *at.Chain) {
	dir, c := datadir.Dir(t.TempDir()), at.NewChain("web\x1b[2J", 1)
	wantVerb(t, 0, "", "keygen", string(dir))
	for range 3 {
		extendArchive(t, dir, c)
	}
	return dir, c
}

func extendArchive(t *testing.T, dir datadir.Dir, c *at.Chain) {
	signer, err := checkpoint.LoadSigner(dir.SigningKey())
	at.Must(t, err)
	trusted, err := checkpoint.LoadKeys(dir.VerifyKey())
	at.Must(t, err)
	w := at.Open(t, archive.Options{Dir: dir.Archive(), Signer: signer, Trusted: trusted})
	at.Append(t, w, c.Next(t, 10))
	at.Must(t, w.Close())
}

func TestVerifyExitStatusAndReport(t *testing.T) {
	dir, c := signedFolder(t)
	key := "--key=" + dir.VerifyKey()
	wantVerb(t, 0, "intact: 30 records", "verify", key, string(dir))
	wantVerb(t, 0, "no --key was given", "verify", "--dir", string(dir))
	wantVerb(t, exitTrouble, "no such file", "verify", key, filepath.Join(string(dir), "absent"))
	wantVerb(t, exitTrouble, "this is a private key", "verify", "--key", dir.SigningKey(), string(dir))
	wantVerb(t, exitTrouble, "not an AUDTRAIL", "verify", dir.VerifyKey())

	trail := at.Segment(dir.Archive(), c.Log, 10).Trail()
	at.Rewrite(t, trail, func(data []byte) []byte { data[300]++; return data })
	if out := wantVerb(t, exitFinding, `log "web\x1b[2J"/1, record 11, `+trail+", offset 300", "verify", key, dir.Archive()); strings.Contains(out, "\x1b") {
		t.Error("a control byte reached the terminal")
	}
	var report struct {
		Version  int
		Intact   bool
		Findings []verify.Finding
	}
	at.Must(t, json.Unmarshal([]byte(wantVerb(t, exitFinding, "", "verify", key, "--json", string(dir))), &report))
	if f := report.Findings[0]; report.Version != 1 || report.Intact || f.Host != c.Log.Host || f.Record != 11 || f.File != trail || f.Offset != 300 {
		t.Errorf("%+v", report)
	}
}

func TestVerifySavesAndComparesCheckpoints(t *testing.T) {
	dir, c := signedFolder(t)
	key, older, saved := "--key="+dir.VerifyKey(), t.TempDir(), filepath.Join(t.TempDir(), "saved")
	at.Must(t, os.CopyFS(older, os.DirFS(dir.Archive())))
	wantVerb(t, 0, "", "verify", key, "--save", saved, string(dir))
	extendArchive(t, dir, c)
	wantVerb(t, 0, "extends 1 of the 1", "verify", key, "--since", saved, "--save", saved, string(dir))
	for range 2 { // A failed run saves nothing.
		wantVerb(t, exitFinding, "an older archive was put back", "verify", key, "--since", saved, "--save", saved, older)
	}
}

func TestVerifyAForeignFile(t *testing.T) {
	file, end := codec.AppendHeader(nil), codec.Chain{Algorithm: codec.BLAKE3}
	for range 2 {
		record := codec.Record{Actor: "a"}
		at.Must(t, end.Add(&record))
		file, _ = codec.AppendFrame(file, &record)
	}
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	_, err := packer.Write(file)
	at.Must(t, errors.Join(err, packer.Close()))
	dir, _ := signedFolder(t)
	wantVerb(t, 0, "2 records in a BLAKE3 chain", "verify", saveInput(t, packed.String()))
	wantVerb(t, exitFinding, "truncated", "verify", saveInput(t, packed.String()[:packed.Len()-4]))
	wantVerb(t, exitFinding, "offset 114: truncated", "verify", saveInput(t, string(file[:len(file)-1])))
	wantVerb(t, exitFinding, "no checkpoint", "verify", "--key", dir.VerifyKey(), saveInput(t, string(file)))
}

// serveForVerify runs a real syncer on a site, and returns its URL.
func serveForVerify(t *testing.T, site *rig.Rig, peers string) string {
	settings, err := stage.Load[syncer.UserSettings]()
	at.Must(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	at.Must(t, err)
	settings.NoAuth, settings.Peers, settings.Interval = true, stage.Secret(peers), time.Second
	rig.Run(t, syncer.Settings{Settings: site.Settings, Listener: listener, Archives: []string{site.ArchiveDir}, UserSettings: settings}, syncer.Run).AwaitReady(t)
	return "http://" + listener.Addr().String()
}

func TestVerifyAgainstAWitness(t *testing.T) {
	origin, witness := rig.Start(t), rig.Start(t)
	web, db, older := events.Log{Host: "web", ID: 1}, events.Log{Host: "db", ID: 1}, t.TempDir()
	origin.Collect(t, web, at.Event(web, 1), at.Event(web, 2))
	origin.AwaitArchived(t)
	at.Must(t, os.CopyFS(older, os.DirFS(origin.ArchiveDir)))
	origin.Collect(t, web, at.Event(web, 3))
	origin.Collect(t, db, at.Event(db, 1))
	origin.AwaitArchived(t)
	url := serveForVerify(t, witness, serveForVerify(t, origin, "")+" pull")
	args := []string{"verify", "--key", origin.VerifyKey, "--peer", url}
	testenv.Eventually(t, func() error {
		if stdout, stderr, _ := runOnInput(t, append(args, "--peer-key", witness.VerifyKey, origin.ArchiveDir)...); !strings.Contains(stdout, "extends 2 of") {
			return errors.New(stdout + stderr)
		}
		return nil
	})
	wantVerb(t, 0, "extends 2 of", append(args, origin.ArchiveDir)...)
	wantVerb(t, exitFinding, "NOT INTACT: 2 findings", append(args, older)...)
	wantVerb(t, exitFinding, "NOT INTACT: 1 finding", append(args, "--peer-shared", "--peer-key", witness.VerifyKey, older)...)
	wantVerb(t, exitTrouble, "not signed by a trusted key", append(args, "--peer-key", origin.VerifyKey, origin.ArchiveDir)...)
}

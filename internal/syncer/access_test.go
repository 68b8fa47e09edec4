package syncer

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer/peer"
	"github.com/auditline/auditline/internal/syncer/site"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/pkg/codec"
)

func save(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "file")
	rig.Must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestRightsOnHosts(t *testing.T) {
	t.Parallel()
	s := start(t, func(s *Settings) {
		s.CredentialsFile = save(t, "\ufeffreader token:r read:a*\r\nwriter token:w write:a*\r\n")
	})
	s.send(lines("a", 1) + lines("b", 1))
	s.expect("POST sendids", "a,1,1\nb,1,1\n", http.StatusOK, "")
	s.AwaitArchived(t)
	const ofLog = "&logid=1&id=0&size=1&from=0&to=1"
	reads := []string{"receive", "records", "checkpoint", "checkpoints", "inclusion", "consistency"}
	writes := []string{"records", "witness"}
	reader, writer := s.as("r"), s.as("w")
	for _, command := range append(reads, "query", "receiveids", "hash") {
		s.as("").expect("GET "+command+"?tid=a"+ofLog, "", http.StatusUnauthorized, "credential")
		s.as("wrong").expect("GET "+command+"?tid=a"+ofLog, "", http.StatusUnauthorized, "credential")
		for _, host := range []string{"b", "unknown", site.NoticeHost} {
			reader.expect("GET "+command+"?tid="+host+ofLog, "", http.StatusForbidden, "may not")
		}
	}
	for _, command := range append(reads, "query") {
		writer.expect("GET "+command+"?tid=a"+ofLog, "", http.StatusForbidden, "may not read")
	}
	for _, command := range writes {
		reader.expect("POST "+command+"?tid=a"+ofLog, "", http.StatusForbidden, "may not write")
	}
	s.as("").expect("POST send", lines("a", 2), http.StatusUnauthorized, "credential")
	reader.expect("POST send", lines("a", 2), http.StatusForbidden, "may not write")
	reader.expect("POST sendids", "a,1,5\n", http.StatusForbidden, "may not write")
	writer.expect("POST send", lines("b", 2)+lines("a", 3), http.StatusForbidden, `"b"`)
	for _, limited := range []*station{reader, writer} {
		limited.get("query", "a,1,1$k3\n")
		limited.get("receiveids", "a,1,1\n")
	}
	reader.get("receive?filter=(seq=*)", lines("a", 1, 3))
	writer.get("query?filter=(seq=*)", "")
	if _, _, got := reader.do("GET checkpoints", nil); len(checkpoint.Split([]byte(got))) != 1 || !strings.Contains(got, "/a/1\n") {
		t.Errorf("checkpoints are %q", got)
	}
	s.get("query", "a,1,1$k3\nb,1,1\n")
	replica(t, s.Rig, func(s *Settings) { s.Token, s.NoAuth = "", true }).as("").get("query?tid=b", "b,1,1\n")
}

// selfSigned returns the files of a certificate that is its own authority.
func selfSigned(t *testing.T, name string) (certFile, keyFile string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	rig.Must(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	rig.Must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	rig.Must(t, err)
	return save(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}))),
		save(t, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})))
}

func TestCredentialsOverTLS(t *testing.T) {
	t.Parallel()
	serverCert, serverKey := selfSigned(t, "syncer")
	relayCert, relayKey := selfSigned(t, "relay")
	strangerCert, strangerKey := selfSigned(t, "relay")
	s := start(t, func(s *Settings) {
		s.CertFile, s.KeyFile, s.ClientCAFile = serverCert, serverKey, relayCert
		s.CredentialsFile = save(t, "relay certificate:relay read:*\nace password:p@ss read:*")
	})
	address := func(user string) string { return strings.Replace(s.address, "http://", "https://"+user, 1) }
	for _, c := range []struct {
		config   peer.Config
		admitted bool
	}{
		{peer.Config{URL: address(""), CertFile: relayCert, KeyFile: relayKey}, true},
		{peer.Config{URL: address(""), TokenFile: save(t, "\ufeff"+testToken+"\r\n")}, true},
		{peer.Config{URL: address("ace:p%40ss@")}, true},
		{peer.Config{URL: address("anyone:" + testToken + "@")}, true},
		{peer.Config{URL: address("")}, false},
		{peer.Config{URL: address("ace:wrong@")}, false},
		{peer.Config{URL: address(""), CertFile: strangerCert, KeyFile: strangerKey}, false},
	} {
		c.config.CAFile = serverCert
		p, err := peer.Dial(c.config)
		rig.Must(t, err)
		if _, err := p.List(t.Context()); (err == nil) != c.admitted {
			t.Errorf("%+v: %v", c.config, err)
		}
		p.Close()
	}
}

func TestBadSettingsNameTheRemedy(t *testing.T) {
	for want, variables := range map[string][]string{
		"AUDITLINE_NO_AUTH=true":       nil,
		"keep one":                     {"TOKEN=t", "NO_AUTH=true"},
		"AUDITLINE_TLS_KEY_FILE":       {"TOKEN=t", "TLS_CERT_FILE=c"},
		"holds no credential":          {"CREDENTIALS_FILE=" + save(t, "# none")},
		"AUDITLINE_TLS_CLIENT_CA_FILE": {"CREDENTIALS_FILE=" + save(t, "a certificate:a read:*")},
		"peer 2: write push, pull":     {"TOKEN=t", "PEERS=http://a push, http://u:hunter2@b"},
		"peer 1: word 3":               {"TOKEN=t", "PEERS=http://a push token=hunter2"},
		"peer 1: peer address":         {"TOKEN=t", "PEERS=u:hunter2@a pull"},
	} {
		t.Run(want, func(t *testing.T) {
			for _, variable := range variables {
				name, value, _ := strings.Cut(variable, "=")
				t.Setenv(stage.Prefix+name, value)
			}
			settings, err := stage.Load[Settings]()
			if err == nil {
				// With no address, settings that pass by mistake start nothing.
				settings.Addr = ""
				err = Run(t.Context(), settings, stage.Detached(rig.Logger(t)))
			}
			if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
				t.Errorf("got %s", got)
			}
		})
	}
}

func FuzzPeers(f *testing.F) {
	f.Add("http://a push pull host=e*, https://u:p@b pull ca-file=x # note\nhttp://c push")
	f.Fuzz(func(t *testing.T, text string) {
		links, _ := PeerSettings{Peers: stage.Secret(text)}.links()
		for _, l := range links {
			if !l.Push && !l.Pull || l.config.URL == "" {
				t.Fatalf("%+v does nothing", l)
			}
		}
	})
}

func TestProofsCheckAgainstSignedCheckpoints(t *testing.T) {
	t.Parallel()
	s := start(t)
	p := s.dial("")
	keys, err := checkpoint.LoadKeys(s.VerifyKey)
	rig.Must(t, err)
	latest := func() checkpoint.Checkpoint {
		s.AwaitArchived(t)
		signed, err := p.Checkpoint(t.Context(), edgeLog)
		rig.Must(t, err)
		all, err := p.Checkpoints(t.Context())
		if err != nil || string(all) != string(signed) {
			t.Errorf("all checkpoints are %q, %v", all, err)
		}
		opened, err := keys.Open(signed)
		rig.Must(t, err)
		return opened
	}
	raw := func(hashes []codec.Hash, err error) (list [][]byte) {
		rig.Must(t, err)
		for _, hash := range hashes {
			list = append(list, hash[:])
		}
		return list
	}
	record := s.Collect(t, edgeLog, journal(1, 5)...).Records[3]
	old := latest()
	s.Collect(t, edgeLog, journal(6, 21)...)
	now, hasher := latest(), rfc6962.DefaultHasher
	rig.Must(t, proof.VerifyInclusion(hasher, 3, 21, hasher.HashLeaf(record.Hash[:]), raw(p.Inclusion(t.Context(), edgeLog, 3, 21)), now.Root[:]))
	rig.Must(t, proof.VerifyConsistency(hasher, 5, 21, raw(p.Consistency(t.Context(), edgeLog, 5, 21)), old.Root[:], now.Root[:]))
	s.expect("GET inclusion?tid=edge&logid=7&id=3&size=99", "", http.StatusNotFound, "")
	s.expect("GET inclusion?tid=edge&logid=7&id=3&size=3", "", http.StatusBadRequest, "from 0")
	s.expect("GET checkpoint?tid=edge&logid=8", "", http.StatusNotFound, "")
	replica(t, s.Rig, withoutArchive).expect("GET checkpoints", "", http.StatusNotFound, "AUDITLINE_ARCHIVE_DIR")
}

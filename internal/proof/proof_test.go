package proof_test

import (
	"bytes"
	"errors"
	"os"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/archive"
	at "github.com/auditline/auditline/internal/archive/archivetest"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/proof"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/filter"
)

// sample has 50 signed records and one unsigned of web, and 10 of db.
func sample(t *testing.T, signer *checkpoint.Signer) *archive.Reader {
	dir, web := t.TempDir(), at.NewChain("web", 1)
	web.Edit = func(e *events.Event) { e.Action += "\x1f\xff\u202e\u009b" }
	w := at.Open(t, archive.Options{Dir: dir, Signer: signer, SegmentSize: 1})
	at.Append(t, w, web.Next(t, 20), web.Next(t, 30), at.NewChain("db", 2).Next(t, 10))
	at.Must(t, w.Commit())
	at.Append(t, w, web.Next(t, 1))
	reader, err := archive.Open(dir)
	at.Must(t, err)
	return reader
}

func seq(first, last uint64) events.RangeSet { return events.RangeSet{{First: first, Last: last}} }

func matching(t *testing.T, text string) *filter.Filter {
	parsed, err := filter.Parse(text)
	at.Must(t, err)
	return parsed
}

// check returns the targets of the proven events.
func check(text []byte, keys checkpoint.Keys) (string, error) {
	file, err := proof.Read(bytes.NewReader(text))
	if err != nil {
		return "", err
	}
	var targets []string
	for _, log := range file.Logs {
		for _, item := range log.Events {
			event, _, err := item.Check([]byte(log.Checkpoint))
			if err = errors.Join(err, keys.Check([]byte(log.Checkpoint))); err != nil {
				return "", err
			}
			targets = append(targets, event.Host+"/"+event.Target)
		}
	}
	return strings.Join(targets, " "), nil
}

func prove(t *testing.T, reader *archive.Reader, selection proof.Selection) []byte {
	selection.Limit = 3
	file, err := proof.Prove(t.Context(), reader, selection)
	at.Must(t, err)
	text, err := file.Marshal()
	at.Must(t, err)
	return text
}

func TestAProofHoldsWhatWasPickedAndNoMore(t *testing.T) {
	signer := at.Signer(t)
	reader := sample(t, signer)
	for want, selection := range map[string]proof.Selection{
		"web/unit-1.service":                      {Host: "web", LogID: 1, Seqs: seq(1, 1)},
		"web/unit-20.service web/unit-21.service": {Host: "web", Seqs: seq(20, 21)},
		"db/unit-7.service web/unit-7.service":    {Filter: matching(t, "(target=unit-7.*)")},
	} {
		text := prove(t, reader, selection)
		if got, err := check(text, signer.Keys()); err != nil || got != want || bytes.Count(text, []byte("unit-")) != strings.Count(want, "unit-") {
			t.Errorf("proved %q, want %q: %v", got, want, err)
		}
		if bytes.ContainsAny(text, "\x1f\u202e\u009b") {
			t.Error("the file holds raw control characters")
		}
	}
}

func TestWhatCannotBeProved(t *testing.T) {
	reader := sample(t, at.Signer(t))
	for want, selection := range map[string]proof.Selection{
		"no checkpoint covers":    {Host: "web", Seqs: seq(51, 51)},
		"no event matches seq 11": {Host: "db", Seqs: seq(10, 11)},
		"no event matches:":       {Host: "mail", Seqs: seq(1, 1)},
		"pick one with --host":    {Seqs: seq(1, 1)},
		"more than 3":             {Filter: matching(t, "(actor=user1)")},
	} {
		selection.Limit = 3
		if _, err := proof.Prove(t.Context(), reader, selection); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	if _, err := proof.Prove(t.Context(), sample(t, nil), proof.Selection{Host: "db", Seqs: seq(1, 1), Limit: 1}); err == nil {
		t.Error("proved from an unsigned archive")
	}
}

func TestAChangedProofFails(t *testing.T) {
	signer := at.Signer(t)
	text := prove(t, sample(t, signer), proof.Selection{Host: "db", Seqs: seq(4, 4)})
	for _, edit := range [][2]string{
		{`"actor": "user4"`, `"actor": "root"`}, {`"actor"`, `"actor": "root", "actor"`}, {`"actor"`, `"approved_by": "root", "actor"`},
		{`"id": 3`, `"id": 2`}, {`"success"`, `"denied"`}, {`\n10\n`, `\n9\n`},
	} {
		changed := bytes.Replace(text, []byte(edit[0]), []byte(edit[1]), 1)
		if _, err := check(changed, signer.Keys()); err == nil {
			t.Errorf("%s became %s unnoticed", edit[0], edit[1])
		}
	}
	testenv.Check(t, func(t *rapid.T) {
		changed := bytes.Clone(text)
		changed[rapid.IntRange(0, len(text)-1).Draw(t, "byte")] ^= 1 << rapid.IntRange(0, 4).Draw(t, "bit")
		if _, err := check(changed, signer.Keys()); err == nil {
			t.Fatalf("passed:\n%s", changed)
		}
	})
}

func FuzzRead(f *testing.F) {
	text, err := os.ReadFile("../archive/testdata/v1.proof")
	at.Must(f, err)
	keys, err := checkpoint.LoadKeys("../archive/testdata/v1.key")
	at.Must(f, err)
	f.Add(text)
	f.Fuzz(func(t *testing.T, text []byte) {
		if got, err := check(text, keys); err == nil && !strings.HasPrefix(got, "web-1/unit-5.service") {
			t.Fatalf("proved %q", got)
		}
	})
}

package bus

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

func sampleRun() chain.Run {
	event := events.Event{Host: "web-1.example.org", LogID: 7, Seq: 1, Time: 5, Actor: "ops"}
	body, _ := event.Append(nil)
	run := chain.Run{Before: chain.Head{Kind: chain.Collected}, After: chain.Head{Kind: chain.Collected}, Batch: events.Pack(event.Log(), 1, body)}
	run.After.Add(&event, string(body))
	return run
}

const (
	sampleRaw     = "audit.raw.13.collected.web-1=2Eexample=2Eorg"
	sampleChained = "audit.chained.13.web-1=2Eexample=2Eorg.7"
)

func sampleSubmission() []byte {
	run := sampleRun()
	return Submission{Kind: chain.Collected, Batch: run.Batch, After: run.After.Link}.message(16).Data
}

func TestGoldenMessagesOpenUnderTheirSubjects(t *testing.T) {
	run := sampleRun()
	s, err := parseSubmission(16, sampleRaw, testenv.Golden(t, "raw-v1.bin", sampleSubmission()))
	if span, _ := chain.Expand(s.Before, s.Batch); err != nil || s.Kind != chain.Collected || span.Records[0].After() != run.After.Link {
		t.Error(s, err)
	}
	commit, err := parseCommit(16, stored{Subject: sampleChained, Data: testenv.Golden(t, "chained-v1.bin", encodeRun(&run))})
	if _, expandErr := commit.Expand(); err != nil || expandErr != nil || !commit.After.Equal(run.After) {
		t.Error(commit, err, expandErr)
	}
	letter := parseDeadLetter(stored{Subject: "audit.dead.chainer.web-1", Header: testenv.Golden(t, "dead-header-v1.txt",
		[]byte("NATS/1.0\r\nAuditline-Version: 1\r\nAuditline-Subject: \"a.b\"\r\nAuditline-Reason: \"bad\\n\"\r\nAuditline-Size: 3\r\n\r\n"))})
	if letter.Stage != "chainer" || letter.Subject != "a.b" || letter.Reason != "bad\n" || letter.Size != 3 {
		t.Error(letter)
	}
}

func TestAnyHostIsOneSubjectToken(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		host := rapid.StringOfN(rapid.SampledFrom([]rune("a.*> \r\n$é=")), 1, 300, -1).Draw(t, "host")
		subject := chainedSubject(16, events.Log{Host: host, ID: 1})
		if strings.Count(subject, ".") != 4 || strings.ContainsAny(subject, "*> \r\n") {
			t.Fatal(subject)
		}
	})
}

func TestAnswersGoOnlyToInboxes(t *testing.T) {
	for subject, want := range map[string]bool{
		"_INBOX.syncer.x": true, "_R_.a.b": true, sampleChained: false, "$JS.API.STREAM.PURGE.CHAINED": false, "_INBOX.a b": false, "": false,
	} {
		if isInbox(subject) != want {
			t.Error(subject)
		}
	}
}

func FuzzMessages(f *testing.F) {
	run := sampleRun()
	f.Add(encodeRun(&run))
	f.Add(sampleSubmission())
	f.Add(questionFormat.Encode(&Question{Log: run.Batch.Log}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := parseSubmission(16, sampleRaw, data); err == nil && s.Batch.Log.Host != run.Batch.Log.Host {
			t.Fatal("a submission got past its subject")
		}
		if c, err := parseCommit(16, stored{Subject: sampleChained, Data: data}); err == nil && c.Batch.Log != run.Batch.Log {
			t.Fatal("a run got past its subject")
		}
		_, _ = questionFormat.Decode(data)
		_, _ = progressFormat.Decode(data)
		parseDeadLetter(stored{Header: data})
	})
}

package main

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/auditline/auditline/internal/datadir"
	"github.com/auditline/auditline/internal/send"
	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/source/socket"
	"github.com/auditline/auditline/internal/testenv/sourcetest"
)

// runSend runs send beside a listening socket, and returns what arrived there.
func runSend(ctx context.Context, t *testing.T, input io.Reader, args ...string) (entries []source.Entry, complaints string, err error) {
	t.Helper()
	dir := datadir.Dir(t.TempDir())
	listener, err := socket.Listen(socket.Options{Path: dir.Socket()})
	if err != nil {
		t.Fatal(err)
	}
	var sink sourcetest.Sink
	stop := sourcetest.Background(t, func(ctx context.Context) error { return listener.Run(ctx, &sink) })
	var stderr strings.Builder
	cmd := rootCommand()
	cmd.SetArgs(append([]string{"send", "--dir", string(dir)}, args...))
	cmd.SetIn(input)
	cmd.SetErr(&stderr)
	err = cmd.ExecuteContext(ctx)
	stop()
	if len(sink.Losses()) > 0 {
		t.Errorf("the collector refused something: %v", sink.Losses())
	}
	return sink.Entries(), stderr.String(), err
}

func TestSendFromFlags(t *testing.T) {
	entries, _, err := runSend(t.Context(), t, strings.NewReader("not read"),
		"--actor", "deploy", "--action", "stop", "--target", "a=b\nc", "--outcome", "Denied", "ticket=T-1=x", "EMPTY=")
	if err != nil || len(entries) != 1 {
		t.Fatalf("%d entries, %v", len(entries), err)
	}
	for name, want := range map[string]string{
		"AUDITLINE_ACTOR": "deploy", "AUDITLINE_ACTION": "stop", "AUDITLINE_TARGET": "a=b\nc", "AUDITLINE_OUTCOME": "denied", "TICKET": "T-1=x",
	} {
		if got := sourcetest.Value(entries[0], name); got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
}

func TestSendRefusesABadCommandLine(t *testing.T) {
	for want, args := range map[string][]string{
		"not KEY=value": {"events.jsonl"}, "unknown outcome": {"--outcome", "ok"}, "only the receiver": {"A=1", "_UID=0"}, "twice": {"--actor", "a", "actor=b"},
	} {
		if entries, _, err := runSend(t.Context(), t, strings.NewReader(""), args...); len(entries) > 0 || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %d entries, %v; want %q", args, len(entries), err, want)
		}
	}
}

func TestSendSaysWhenNothingListens(t *testing.T) {
	cmd := rootCommand()
	cmd.SetArgs([]string{"send", "--socket", t.TempDir() + "/absent", "A=1"})
	if err := cmd.ExecuteContext(t.Context()); err == nil || !strings.Contains(err.Error(), "start `auditline up`") {
		t.Errorf("got %v", err)
	}
}

func TestSendLinesHoweverTheyAreSaved(t *testing.T) {
	const text = "\ufeff" + `{"message":"système"}` + "\r\n\r\n" + `{"\u001b[2J":1}` + "\r\n" +
		`{"actor":"deploy","target_host":"web-1","operation":"stop","unit":"nginx.service","result":"ok"}`
	wide, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(text)))
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	if _, err := io.WriteString(w, text); errors.Join(err, w.Close()) != nil {
		t.Fatal(err)
	}
	for name, input := range map[string][]byte{"UTF-8": []byte(text), "UTF-16": wide, "gzip": packed.Bytes()} {
		entries, complaints, err := runSend(t.Context(), t, bytes.NewReader(input))
		if got := sourcetest.Values(entries, "MESSAGE"); !slices.Equal(got, []string{"système", "fez stop nginx.service on web-1: ok"}) {
			t.Errorf("%s: sent %q", name, got)
		}
		if !errors.As(err, new(finding)) || !strings.HasPrefix(complaints, "auditline: line 3: ") || strings.Contains(complaints, "\x1b") {
			t.Errorf("%s: %v, and printed %q", name, err, complaints)
		}
	}
}

func TestSendTakesTheLongestLineAndSkipsALongerOne(t *testing.T) {
	value := strings.Repeat("x", send.MaxLineSize-len(`{"a":""}`))
	entries, complaints, err := runSend(t.Context(), t, strings.NewReader(`{"a":"x`+value+"\"}\n"+`{"a":"`+value+"\"}\n"))
	if len(entries) != 1 || sourcetest.Value(entries[0], "A") != value || err == nil || !strings.Contains(complaints, "line 1: ") {
		t.Errorf("%d entries, %v, printed %.200q", len(entries), err, complaints)
	}
}

func TestSendHeedsASignalWhileItWaitsForInput(t *testing.T) {
	input, feed := io.Pipe()
	defer feed.Close()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, _, err := runSend(ctx, t, input); err == nil || !strings.Contains(err.Error(), "interrupted") {
		t.Errorf("got %v", err)
	}
}

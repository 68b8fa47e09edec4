package main

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/auditline/auditline/internal/chdb/library"
	"github.com/auditline/auditline/internal/embeddeddb"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
)

func TestMessages(t *testing.T) {
	for arguments, want := range map[string]string{
		"--version": library.Version, "--help": library.PathVariable, "fetch": "libchdb.so",
		"": "--dir is required", "--dir " + t.TempDir(): "set " + embeddeddb.PasswordVariable,
	} {
		if output, _ := exec.Command(clickhouse.Program(t), strings.Fields(arguments)...).CombinedOutput(); !strings.Contains(string(output), want) {
			t.Errorf("%s prints %q, want %q", arguments, output, want)
		}
	}
}

func TestFixedPortAndCleanStop(t *testing.T) {
	program := clickhouse.Program(t)
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	address := listener.Addr().String()
	cmd := exec.CommandContext(t.Context(), program, "--dir", t.TempDir(), "--port", strings.TrimPrefix(address, "127.0.0.1:"))
	cmd.Env = append(os.Environ(), embeddeddb.PasswordVariable+"=secret")
	output, err := cmd.StdoutPipe()
	if err = errors.Join(err, listener.Close(), cmd.Start()); err != nil {
		t.Fatal(err)
	}
	if line, _ := bufio.NewReader(output).ReadString('\n'); line != fmt.Sprintf("ready: http://%s\n", address) {
		t.Fatalf("first line %q", line)
	}
	clickhouse.Query(t, stage.Secret("http://default:secret@"+address), "SELECT 1")
	if err := errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait()); err != nil {
		t.Error(err)
	}
}

package embeddeddb

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// stopPatience is well over the time that auditline-db gives running statements.
	stopPatience = 30 * time.Second
	// maxLineSize bounds a line of the server's output.
	maxLineSize = 64 << 10
)

// process is one run of auditline-db.
type process struct {
	cmd      *exec.Cmd
	lifeline *os.File
	exited   chan struct{}
	// status and lastWords are set when exited is closed.
	status    error
	lastWords string
}

func (s *Server) launch(ctx context.Context) (*process, error) {
	theirs, ours, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	cmd := exec.Command(s.program, append([]string{"--" + SupervisedFlag, "--dir", s.dir}, s.options...)...)
	p := &process{cmd: cmd, lifeline: ours, exited: make(chan struct{})}
	cmd.Env = append(os.Environ(), PasswordVariable+"="+s.password)
	cmd.ExtraFiles = []*os.File{s.socket, theirs}

	ready := make(chan struct{})
	announce := sync.OnceFunc(func() { close(ready) })
	var serving atomic.Bool
	cmd.Stdout = &lineWriter{take: func(line string) {
		if strings.HasPrefix(line, ReadyLine) {
			serving.Store(true)
			announce()
		} else {
			s.log.Info(line)
		}
	}}
	cmd.Stderr = &lineWriter{take: func(line string) {
		p.lastWords = strings.TrimPrefix(line, Program+": ")
		if serving.Load() {
			s.log.Warn("embedded ClickHouse reports", "line", line)
		}
	}}
	if err := cmd.Start(); err != nil {
		return nil, errors.Join(fmt.Errorf("%w: start %s: %w", ErrUnavailable, Program, err), ours.Close())
	}
	s.pid.Store(int64(cmd.Process.Pid))
	go func() {
		p.status = cmd.Wait()
		_ = ours.Close()
		close(p.exited)
	}()
	select {
	case <-ready:
		return p, nil
	case <-p.exited:
		return nil, p.failure()
	case <-ctx.Done():
		_ = p.stop()
		return nil, fmt.Errorf("start %s: %w", Program, context.Cause(ctx))
	}
}

// failure says why the process has exited.
func (p *process) failure() error {
	if p.cmd.ProcessState.ExitCode() == ExitNoLibrary {
		return fmt.Errorf("%w: %s", ErrUnavailable, p.lastWords)
	}
	return errors.New(strings.TrimSuffix(fmt.Sprintf("%s ended (%v): %s", Program, p.cmd.ProcessState, p.lastWords), ": "))
}

func (p *process) stop() error {
	_ = p.lifeline.Close()
	impatient := time.AfterFunc(stopPatience, func() { _ = p.cmd.Process.Kill() })
	defer impatient.Stop()
	if <-p.exited; p.status != nil {
		return p.failure()
	}
	return nil
}

// lineWriter hands each line that is not blank to take.
type lineWriter struct {
	take    func(line string)
	partial []byte
}

func (w *lineWriter) Write(data []byte) (int, error) {
	for part := range bytes.Lines(data) {
		w.partial = append(w.partial, part...)
		if !bytes.HasSuffix(part, []byte("\n")) && len(w.partial) < maxLineSize {
			break
		}
		if line := bytes.TrimSpace(w.partial); len(line) > 0 {
			w.take(string(line))
		}
		w.partial = w.partial[:0]
	}
	return len(data), nil
}

package journald

import (
	"bytes"
	"fmt"
	"io/fs"
	"net"
	"path/filepath"
	"strings"
)

// Journalctl runs journalctl inside the namespaces and returns what it prints.
func (j *Journald) Journalctl(args ...string) []byte {
	j.t.Helper()
	output, err := j.journalctl(args...)
	check(j.t, err)
	return output
}

func (j *Journald) journalctl(args ...string) ([]byte, error) {
	var complaint bytes.Buffer
	cmd := j.Command("journalctl", args...)
	cmd.Stderr = &complaint
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("journalctl %s: %w: %s", strings.Join(args, " "), err, &complaint)
	}
	return output, nil
}

// Sync returns once every datagram sent so far is in the files, and those are on disk.
func (j *Journald) Sync() { j.t.Helper(); j.Journalctl("--sync") }

// Rotate archives the active files and starts new ones.
func (j *Journald) Rotate() { j.t.Helper(); j.Journalctl("--rotate") }

// Flush moves the entries of RunDir to VarDir, and writes there from then on.
func (j *Journald) Flush() { j.t.Helper(); j.Journalctl("--flush") }

// Relinquish makes journald write to RunDir again until the next Flush.
func (j *Journald) Relinquish() { j.t.Helper(); j.Journalctl("--relinquish-var") }

// Vacuum deletes every archived file.
func (j *Journald) Vacuum() { j.t.Helper(); j.Journalctl("--vacuum-size=1") }

// Send writes each text as one datagram, and waits while the queue is full.
func (j *Journald) Send(datagrams ...string) {
	j.t.Helper()
	conn, err := net.Dial("unixgram", j.Socket)
	check(j.t, err)
	defer conn.Close()
	for _, datagram := range datagrams {
		_, err := conn.Write([]byte(datagram))
		check(j.t, err)
	}
}

// Files returns the paths of the journal files in VarDir, then RunDir.
func (j *Journald) Files() []string {
	j.t.Helper()
	var paths []string
	for _, dir := range []string{j.VarDir, j.RunDir} {
		// journald removes folders as it goes, so one that is missing is no error.
		_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
			if err == nil && strings.HasSuffix(strings.TrimSuffix(path, "~"), ".journal") {
				paths = append(paths, path)
			}
			return nil
		})
	}
	return paths
}

package fez

import (
	"errors"
	"os"
	"strings"
)

// Sink stores records. Those of this package are safe for concurrent use, and
// hold nothing open between records.
type Sink interface {
	Write(record Record) error
}

// SinkFromEnv returns the sink that FEZ_AUDIT names: Off for "off" or "0", a
// File for "file:<path>", and the Journal for anything else, so that a typing
// error does not turn auditing off.
func SinkFromEnv() Sink {
	setting := os.Getenv("FEZ_AUDIT")
	if setting == "off" || setting == "0" {
		return Off{}
	}
	if path, ok := strings.CutPrefix(setting, "file:"); ok {
		return File{Path: path}
	}
	return Journal{}
}

// Off discards records.
type Off struct{}

// Write does nothing.
func (Off) Write(Record) error { return nil }

// Journal sends records as journal entries.
type Journal struct {
	// Socket is by default journald's.
	Socket string
}

// File appends records to a file as JSON lines.
type File struct {
	Path string
}

// Write appends one line in one write, so that programs can share the file. It
// opens the file each time, so that the file can be rotated.
func (f File) Write(record Record) error {
	file, err := os.OpenFile(f.Path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	_, err = file.Write(append(record.AppendJSON(nil), '\n'))
	return errors.Join(err, file.Close())
}

//go:build !linux

package fez

import "errors"

// Write fails, since only Linux has a journal.
func (Journal) Write(Record) error { return errors.ErrUnsupported }

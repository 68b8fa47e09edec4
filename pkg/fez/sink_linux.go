package fez

import (
	"cmp"

	"github.com/auditline/auditline/pkg/journal"
)

// Write sends one entry, and blocks while the receiver's queue is full.
func (j Journal) Write(record Record) error {
	sender, err := journal.DialNative(cmp.Or(j.Socket, journal.NativeSocket))
	if err != nil {
		return err
	}
	defer sender.Close()
	return sender.Send(record.AppendFields(nil)...)
}

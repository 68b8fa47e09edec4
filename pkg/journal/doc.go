// Package journal reads what systemd's journal writes, without libsystemd:
// journal files, the export format, the JSON output of journalctl, and the
// native protocol that clients speak to journald.
//
// [Open] reads one file and [Merge] reads several in journalctl's order.
// [NewExportReader] and [NewJSONReader] read streams. All four are an
// [EntryReader], and [AppendJSON] writes an entry as journalctl does.
//
// Damage does not end a read: see [Damage] and [LineError]. Files are read
// with system calls and never mapped, so one that shrinks is merely damaged.
package journal

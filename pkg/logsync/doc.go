// Package logsync speaks Apache ACE's audit log protocol: its three kinds of
// line, and a client for its five requests. Range sets are [events.RangeSet].
//
// A line is tokens joined by commas:
//
//	tid,logid,seq,time in ms,type(,key,value)*   an event
//	tid,logid,ranges                             a Descriptor
//	tid,logid,lowest id                          a LowestID
//
// An event's line cannot hold everything that an [events.Event] can. See
// [AppendEvent] for what becomes of the rest.
package logsync

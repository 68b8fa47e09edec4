package peer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"
	"strconv"

	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/logsync"
)

// MaxLogs bounds a peer's listing, at ten logs for each of 100,000 hosts.
const MaxLogs = 1 << 20

// Listing is what a peer holds.
type Listing struct {
	// Lossless is false for an ACE peer, whose heads hold only their descriptors.
	Lossless bool
	Heads    []Head
	// Skipped describes the first line that could not be read, if any.
	Skipped error
}

func logParameters(log events.Log, names []string, numbers ...uint64) url.Values {
	values := url.Values{"tid": {log.Host}, "logid": {strconv.FormatUint(log.ID, 10)}}
	for i, name := range names {
		values.Set(name, strconv.FormatUint(numbers[i], 10))
	}
	return values
}

// List asks for all logs, in the lossless form if the peer has it.
func (p *Peer) List(ctx context.Context) (Listing, error) { return p.list(ctx, nil) }

// Head asks a lossless peer for one log. An unknown log has size 0.
func (p *Peer) Head(ctx context.Context, log events.Log) (Head, error) {
	listing, err := p.list(ctx, logParameters(log, nil))
	for _, head := range listing.Heads {
		if head.Log == log {
			return head, nil
		}
	}
	return Head{Descriptor: logsync.Descriptor{Log: log}}, errors.Join(err, listing.Skipped)
}

func (p *Peer) list(ctx context.Context, parameters url.Values) (Listing, error) {
	response, err := p.Get(ctx, "query", parameters, http.Header{"Accept": {HeadsType + ", text/plain;q=0.5"}})
	if err != nil {
		return Listing{}, err
	}
	defer response.Body.Close()
	listing := Listing{Lossless: response.Header.Get("Content-Type") == HeadsType}
	parse := ParseHead
	if !listing.Lossless {
		parse = func(line string) (Head, error) {
			descriptor, err := logsync.ParseDescriptor(line)
			return Head{Descriptor: descriptor}, err
		}
	}
	for head, err := range logsync.Lines(response.Body, parse) {
		switch {
		case errors.Is(err, logsync.ErrBadLine):
			if listing.Skipped == nil {
				listing.Skipped = fmt.Errorf("query: %w", err)
			}
		case err != nil:
			return Listing{}, fmt.Errorf("query: %w", err)
		case len(listing.Heads) == MaxLogs:
			return Listing{}, fmt.Errorf("query: more logs than the limit of %d; use a credential for fewer hosts", MaxLogs)
		default:
			listing.Heads = append(listing.Heads, head)
		}
	}
	if len(listing.Heads) == 0 && listing.Skipped != nil {
		return Listing{}, fmt.Errorf("%w; is this the address of an audit log?", listing.Skipped)
	}
	return listing, nil
}

// Hash returns the hash of the record with the given id.
func (p *Peer) Hash(ctx context.Context, log events.Log, id uint64) (codec.Hash, error) {
	text, err := p.fetch(ctx, "hash", logParameters(log, []string{"id"}, id), int64(2*hashSize+1))
	if err != nil {
		return codec.Hash{}, err
	}
	return ParseHash(string(text[:min(len(text), 2*hashSize)]))
}

// Frames yields the records with ids from from up to to.
func (p *Peer) Frames(ctx context.Context, log events.Log, from, to uint64) iter.Seq2[Frame, error] {
	return func(yield func(Frame, error) bool) {
		// Frames are compressed already.
		header := http.Header{"Accept": {FramesType}, "Accept-Encoding": {"identity"}}
		response, err := p.Get(ctx, "records", logParameters(log, []string{"from", "to"}, from, to), header)
		if err != nil {
			yield(Frame{}, err)
			return
		}
		defer response.Body.Close()
		Frames(response.Body, log)(yield)
	}
}

// Mirror sends frames for the peer to add to its copy of log.
func (p *Peer) Mirror(ctx context.Context, log events.Log, frames iter.Seq2[Frame, error]) error {
	return p.Post(ctx, "records", logParameters(log, nil), http.Header{"Content-Type": {FramesType}}, func(w io.Writer) error {
		var encoded []byte
		for frame, err := range frames {
			if err != nil {
				return err
			}
			encoded = frame.Append(encoded[:0])
			if _, err := w.Write(encoded); err != nil {
				return err
			}
		}
		return nil
	})
}

// Show tells the peer that our record id has the given hash, or with the zero
// hash that our chain ends before it. A peer that holds another record there
// notes that in its own chain, and Show returns nil then too.
func (p *Peer) Show(ctx context.Context, log events.Log, id uint64, hash codec.Hash) error {
	parameters := logParameters(log, []string{"id"}, id)
	parameters.Set("hash", hash.String())
	err := p.Post(ctx, "witness", parameters, nil, func(io.Writer) error { return nil })
	if Answered(err, http.StatusConflict) {
		return nil
	}
	return err
}

// Answered reports whether err is a peer's answer with the given status.
func Answered(err error, status int) bool {
	var answer *logsync.StatusError
	return errors.As(err, &answer) && answer.Code == status
}

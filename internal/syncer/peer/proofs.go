package peer

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net/url"
	"strings"

	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

const (
	// A checkpoint with one signature takes about 256 bytes.
	maxCheckpointList = 256 * MaxLogs
	// A proof has at most two hashes for each of 64 levels.
	maxProofText = 128 * 48
)

// Checkpoints returns the newest signed checkpoint of every log that the
// credential may read, one after the other, for checkpoint.Split.
func (p *Peer) Checkpoints(ctx context.Context) ([]byte, error) {
	return p.fetch(ctx, "checkpoints", nil, maxCheckpointList)
}

// Checkpoint returns a log's newest signed checkpoint.
func (p *Peer) Checkpoint(ctx context.Context, log events.Log) ([]byte, error) {
	return p.fetch(ctx, "checkpoint", logParameters(log, nil), checkpoint.MaxSize)
}

// Inclusion returns the RFC 6962 proof that record id is among the first size records.
func (p *Peer) Inclusion(ctx context.Context, log events.Log, id, size uint64) ([]codec.Hash, error) {
	return p.proof(ctx, "inclusion", logParameters(log, []string{"id", "size"}, id, size))
}

// Consistency returns the RFC 6962 proof that the tree of size to extends that of size from.
func (p *Peer) Consistency(ctx context.Context, log events.Log, from, to uint64) ([]codec.Hash, error) {
	return p.proof(ctx, "consistency", logParameters(log, []string{"from", "to"}, from, to))
}

func (p *Peer) proof(ctx context.Context, command string, parameters url.Values) ([]codec.Hash, error) {
	text, err := p.fetch(ctx, command, parameters, maxProofText)
	if err != nil {
		return nil, err
	}
	var proof []codec.Hash
	for line := range strings.FieldsSeq(string(text)) {
		raw, err := base64.StdEncoding.DecodeString(line)
		if err != nil || len(raw) != hashSize {
			return nil, fmt.Errorf("%s: %.60q is not a hash in base64", command, line)
		}
		proof = append(proof, codec.Hash(raw))
	}
	return proof, nil
}

func (p *Peer) fetch(ctx context.Context, command string, parameters url.Values, limit int64) ([]byte, error) {
	response, err := p.Get(ctx, command, parameters, nil)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, limit+1))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", command, err)
	}
	if int64(len(body)) > limit {
		return nil, fmt.Errorf("%s: the answer is over the limit of %d bytes", command, limit)
	}
	return body, nil
}

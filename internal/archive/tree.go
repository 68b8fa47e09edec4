package archive

import (
	"fmt"
	"slices"

	"github.com/transparency-dev/merkle/compact"
	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

// Checkpoint returns a log's latest checkpoint as it is stored.
func (r *Reader) Checkpoint(log events.Log) ([]byte, error) {
	v, err := r.view(log)
	if err != nil {
		return nil, err
	}
	latest, size := v.pruned.Checkpoint, v.pruned.Head.Next
	for _, segments := range v.volumes {
		for _, segment := range slices.Backward(segments) {
			signed, parsed, err := segment.ReadCheckpoint()
			if err != nil {
				return nil, err
			}
			if signed != nil && parsed.Log == log {
				if parsed.Size > size {
					latest, size = signed, parsed.Size
				}
				break
			}
		}
	}
	if len(latest) == 0 {
		return nil, fmt.Errorf("a checkpoint of log %v is %w", log, ErrNotHeld)
	}
	return latest, nil
}

// InclusionProof returns the RFC 6962 audit path of record id in the tree of the
// given size. It reads one stretch of blocks for each level of the tree, at most.
func (r *Reader) InclusionProof(log events.Log, id, size uint64) ([]codec.Hash, error) {
	tree, err := r.Tree(log)
	if err != nil {
		return nil, err
	}
	return tree.Inclusion(id, size)
}

// ConsistencyProof returns the RFC 6962 proof that the tree of newSize extends that of oldSize.
func (r *Reader) ConsistencyProof(log events.Log, oldSize, newSize uint64) ([]codec.Hash, error) {
	nodes, err := proof.Consistency(oldSize, newSize)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNotHeld, err)
	}
	tree, err := r.Tree(log)
	if err != nil {
		return nil, err
	}
	return tree.prove(nodes, oldSize, newSize)
}

// Tree proves several records of a log, and reads no node twice. It is for one goroutine.
type Tree struct {
	view  *view
	nodes map[compact.NodeID][]byte
}

// Tree returns the log's tree, over the segments that exist now.
func (r *Reader) Tree(log events.Log) (*Tree, error) {
	v, err := r.view(log)
	return &Tree{v, map[compact.NodeID][]byte{}}, err
}

// Inclusion is Reader.InclusionProof.
func (t *Tree) Inclusion(id, size uint64) ([]codec.Hash, error) {
	nodes, err := proof.Inclusion(id, size)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNotHeld, err)
	}
	return t.prove(nodes, id, size)
}

// prove finds a proof's nodes. Those left of pivot are the frontier there, so
// they are known even when their records were pruned.
func (t *Tree) prove(nodes proof.Nodes, pivot, size uint64) ([]codec.Hash, error) {
	if len(nodes.IDs) == 0 {
		_, err := t.view.headAt(size)
		return []codec.Hash{}, err
	}
	left, err := t.view.headAt(pivot)
	if err != nil {
		return nil, err
	}
	for i, node := range compact.RangeNodes(0, pivot, nil) {
		t.nodes[node] = left.Frontier[i][:]
	}
	hashes := make([][]byte, len(nodes.IDs))
	var block Block
	for i, node := range nodes.IDs {
		if hashes[i] = t.nodes[node]; hashes[i] != nil {
			continue
		}
		_, end := node.Coverage()
		if end <= block.Run.Before.Next || end > block.Run.After.Next {
			if block, err = t.view.blockOf(end - 1); err != nil {
				return nil, err
			}
		}
		if hashes[i], err = block.subtree(node.Level, end-1); err != nil {
			return nil, err
		}
		t.nodes[node] = hashes[i]
	}
	if hashes, err = nodes.Rehash(hashes, rfc6962.DefaultHasher.HashChildren); err != nil {
		return nil, err
	}
	path := make([]codec.Hash, len(hashes))
	for i, hash := range hashes {
		path[i] = codec.Hash(hash)
	}
	return path, nil
}

// subtree returns the root of the complete subtree of the given height whose last leaf is record last.
func (b *Block) subtree(height uint, last uint64) ([]byte, error) {
	head, err := b.HeadAt(last)
	if err != nil {
		return nil, err
	}
	hash := rfc6962.DefaultHasher.HashLeaf(b.Span.Records[last-b.Run.Before.Next].Hash[:])
	for _, sibling := range slices.Backward(head.Frontier[len(head.Frontier)-int(height):]) {
		hash = rfc6962.DefaultHasher.HashChildren(sibling[:], hash)
	}
	return hash, nil
}

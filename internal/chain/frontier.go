package chain

import (
	"crypto/sha256"

	"github.com/auditline/auditline/pkg/codec"
)

// Frontier holds the roots of the complete subtrees of a log's RFC 6962 tree,
// largest first: one for each set bit of the log's size. It equals the compact
// range of transparency-dev/merkle, which allocates for every leaf.
type Frontier []codec.Hash

// Add appends a record's hash as the leaf with the given index.
func (f *Frontier) Add(index uint64, recordHash codec.Hash) {
	var leaf [1 + sha256.Size]byte
	copy(leaf[1:], recordHash[:])
	node, roots := codec.Hash(sha256.Sum256(leaf[:])), *f
	for ; index&1 == 1; index >>= 1 {
		node, roots = parent(roots[len(roots)-1], node), roots[:len(roots)-1]
	}
	*f = append(roots, node)
}

// Root returns the tree's root hash.
func (f Frontier) Root() codec.Hash {
	if len(f) == 0 {
		return sha256.Sum256(nil)
	}
	root := f[len(f)-1]
	for i := len(f) - 2; i >= 0; i-- {
		root = parent(f[i], root)
	}
	return root
}

func parent(left, right codec.Hash) codec.Hash {
	node := [1 + 2*sha256.Size]byte{0: 1}
	copy(node[1:], left[:])
	copy(node[1+sha256.Size:], right[:])
	return sha256.Sum256(node[:])
}

package codec

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"github.com/zeebo/blake3"
)

// Algorithm is a chain's hash function. A file does not name it.
type Algorithm uint8

// The hash functions of the audit-trail crate.
const (
	SHA256 Algorithm = iota
	BLAKE3
)

func (a Algorithm) String() string {
	if a == BLAKE3 {
		return "BLAKE3"
	}
	return "SHA-256"
}

// Sum returns the hash that r should have.
func (a Algorithm) Sum(r *Record) Hash {
	if a == BLAKE3 {
		return blake3.Sum256(r.AppendPreimage(nil))
	}
	var space [512]byte
	return sha256.Sum256(r.AppendPreimage(space[:0]))
}

// Chain is the end of a chain. The zero value is an empty SHA-256 chain.
type Chain struct {
	Algorithm Algorithm
	// Next is the next record's id, and so the number of records.
	Next uint64
	// Hash and Timestamp are the last record's.
	Hash      Hash
	Timestamp uint64
}

// Add sets r's id and hashes and makes it the chain's last record. A timestamp
// that does not rise becomes the previous one plus 1 ns.
func (c *Chain) Add(r *Record) error {
	if err := r.validate(); err != nil {
		return err
	}
	r.ID, r.PrevHash = c.Next, c.Hash
	if c.Next > 0 {
		if c.Timestamp+1 == 0 {
			return fmt.Errorf("%w: no timestamp is later than the last record's", ErrBrokenChain)
		}
		r.Timestamp = max(r.Timestamp, c.Timestamp+1)
	}
	r.Hash = c.Algorithm.Sum(r)
	c.Next, c.Hash, c.Timestamp = r.ID+1, r.Hash, r.Timestamp
	return nil
}

// Check verifies that r follows the chain, and makes it the last record. Record 0
// decides the algorithm. On error the chain is unchanged.
func (c *Chain) Check(r *Record) error {
	if err := r.validate(); err != nil {
		return err
	}
	algorithm := c.Algorithm
	if c.Next == 0 {
		if algorithm = SHA256; BLAKE3.Sum(r) == r.Hash {
			algorithm = BLAKE3
		}
	}
	switch {
	case r.ID != c.Next:
		return fmt.Errorf("%w: found id %d: records were removed, inserted or reordered", ErrBrokenChain, r.ID)
	case r.PrevHash != c.Hash:
		return fmt.Errorf("%w: the previous hash is not that of the record before", ErrBrokenChain)
	case algorithm.Sum(r) != r.Hash:
		return fmt.Errorf("%w: the content does not match its hash", ErrBrokenChain)
	case c.Next > 0 && r.Timestamp <= c.Timestamp:
		return fmt.Errorf("%w: the timestamp does not rise", ErrBrokenChain)
	}
	*c = Chain{Algorithm: algorithm, Next: r.ID + 1, Hash: r.Hash, Timestamp: r.Timestamp}
	return nil
}

// Verify checks that the file in src continues the chain, and moves the chain
// past every sound record. A fault in the file is an *Error.
func (c *Chain) Verify(src io.Reader) error {
	reader, err := NewReader(src)
	for err == nil {
		var record Record
		reader.id = c.Next
		if record, err = reader.Next(); errors.Is(err, io.EOF) {
			return nil
		} else if err == nil {
			if err = c.Check(&record); err != nil {
				err = &Error{Record: c.Next, Offset: reader.Offset(), Err: err}
			}
		}
	}
	return err
}

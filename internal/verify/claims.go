package verify

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/pkg/codec"
)

// observation is a head that a file gives.
type observation struct {
	size uint64
	root codec.Hash
	// digest is over the whole head, with its link and seqs.
	digest codec.Hash
	file   string
	offset int64
}

func observe(head *chain.Head, file string, offset int64) observation {
	return observation{head.Next, head.Frontier.Root(), sha256.Sum256(head.Append(nil)), file, offset}
}

// claim is a root that the archive's own signed files give.
type claim struct {
	size       uint64
	root       codec.Hash
	file, what string
	// signed is the checkpoint, if the claim is one, and segment what it was written for.
	signed  []byte
	segment *segmentCheck
}

// compareHeads requires each segment to start where another ends, and overlaps to be identical.
func (c *logCheck) compareHeads() {
	slices.SortStableFunc(c.heads, func(a, b observation) int { return cmp.Compare(a.size, b.size) })
	for i := 1; i < len(c.heads); i++ {
		if a, b := &c.heads[i-1], &c.heads[i]; a.size == b.size && a.digest != b.digest {
			c.found(Finding{Problem: Forked, Record: b.size, File: b.file, Offset: b.offset,
				Message: "the records before this one are not those that " + a.file + " has: the chain was recomputed, or it forks"})
		}
	}
}

// headsAt returns the observations of one size.
func (c *logCheck) headsAt(size uint64) []observation {
	bySize := func(o observation, size uint64) int { return cmp.Compare(o.size, size) }
	from, _ := slices.BinarySearchFunc(c.heads, size, bySize)
	to, _ := slices.BinarySearchFunc(c.heads, size+1, bySize)
	return c.heads[from:to]
}

// checkClaims compares the signed roots with the records. A claim that no record reaches is reported as missing already.
func (c *logCheck) checkClaims() {
	slices.SortStableFunc(c.claims, func(a, b claim) int {
		return cmp.Or(cmp.Compare(a.size, b.size), cmp.Compare(len(b.signed), len(a.signed)))
	})
	var signedSizes []uint64
	var failed bool
	for _, claim := range c.claims {
		heads := c.headsAt(claim.size)
		wrong := slices.ContainsFunc(heads, func(o observation) bool { return o.root != claim.root })
		switch {
		case wrong && claim.segment != nil:
			s := claim.segment
			c.found(Finding{Problem: Changed, Record: s.First, File: s.Trail(), Offset: codec.HeaderSize, Message: fmt.Sprintf(
				"the records before %d do not hash to the root in %s: the chain was recomputed after an edit", claim.size, claim.file)})
			failed = true
		case wrong && !failed:
			c.found(Finding{Problem: Changed, Record: claim.size - 1, File: claim.file, Message: fmt.Sprintf(
				"the records before %d do not hash to the root in %s: the chain was recomputed after an edit", claim.size, claim.what)})
		case !wrong && len(heads) > 0:
			if signedSizes = append(signedSizes, claim.size); claim.signed != nil {
				c.report.checkpoint = claim.signed
			}
		}
	}
	if c.report.failed() {
		return
	}
	for _, ids := range c.report.ids {
		signed := ids.First
		if i, _ := slices.BinarySearch(signedSizes, ids.Last+2); i > 0 {
			signed = max(signed, signedSizes[i-1])
		}
		c.report.Unsigned += ids.Last + 1 - signed
	}
}

// checkAnchors requires the log to extend what was seen of it earlier or elsewhere.
func (c *logCheck) checkAnchors() {
	c.report.extended = map[string]int{}
	damaged := c.report.failed()
	for _, anchor := range c.anchors {
		heads := c.headsAt(anchor.Size)
		switch {
		case anchor.MayLead && c.kind != chain.Mirrored:
			// Neither side copies the other: the same log was pushed to both.
		case len(heads) > 0 && heads[0].root == anchor.Root:
			c.report.extended[anchor.Source]++
		case len(heads) > 0:
			c.found(Finding{Problem: Forked, Record: anchor.Size - 1, File: heads[0].file, Offset: heads[0].offset, Message: fmt.Sprintf(
				"the first %s differ from those that %s has seen: history was rewritten", count(anchor.Size, "record"), anchor.Source)})
		case anchor.Size < c.floor:
			c.note(fmt.Sprintf("not compared with %s, whose checkpoint at size %d lies among the pruned records", anchor.Source, anchor.Size))
		case anchor.MayLead || c.partial:
			c.note(fmt.Sprintf("not compared with %s, which has %s: the volumes that were given do not reach that far", anchor.Source, count(anchor.Size, "record")))
		case !damaged:
			finding := Finding{Problem: RolledBack, Record: c.report.Size, File: anchor.Source, Message: fmt.Sprintf(
				"the log had %s according to %s, and the archive has %d: an older archive was put back, or the log was deleted or cut",
				count(anchor.Size, "record"), anchor.Source, c.report.Size)}
			if n := len(c.segments); n > 0 {
				finding.File, finding.Offset = c.segments[n-1].Trail(), c.segments[n-1].index.End.Trail
			}
			c.found(finding)
		}
	}
}

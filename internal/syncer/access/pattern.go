package access

import (
	"slices"
	"strings"
)

// Patterns is a set of hosts. In a pattern, "*" stands for any text, and all else for itself.
type Patterns []string

// Match reports whether any pattern matches the whole of host.
func (p Patterns) Match(host string) bool {
	return slices.ContainsFunc(p, func(pattern string) bool { return match(pattern, host) })
}

// All reports whether the set holds every host.
func (p Patterns) All() bool { return slices.Contains(p, "*") }

func match(pattern, host string) bool {
	prefix, pattern, wild := strings.Cut(pattern, "*")
	if !wild {
		return prefix == host
	}
	host, found := strings.CutPrefix(host, prefix)
	for found {
		var part string
		if part, pattern, wild = strings.Cut(pattern, "*"); !wild {
			return strings.HasSuffix(host, part)
		}
		_, host, found = strings.Cut(host, part)
	}
	return false
}

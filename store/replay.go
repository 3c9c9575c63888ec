package store

import (
	"iter"

	"github.com/elcache/elcache/store/internal/policy"
)

// Replay runs a trace of keys through the code that evicts from a store's
// memory, and counts the hits. The cache starts empty and holds the given number
// of entries, all of one size. Each miss adds its key.
func (p Policy) Replay(entries int, trace iter.Seq[uint64]) (hits int, err error) {
	return policy.Replay(policy.Config(p), entries, trace)
}

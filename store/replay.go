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

// ReplayBytes is Replay for a cache of so many bytes and keys with sizes, and also
// adds up the bytes of the hits. It goes through the trace twice. A key whose size
// has changed is a miss.
func (p Policy) ReplayBytes(capacity int64, trace iter.Seq2[uint64, int64]) (hits int, hitBytes int64, err error) {
	found, err := policy.ReplayBytes(policy.Config(p), capacity, trace)
	return found.Requests, found.Bytes, err
}

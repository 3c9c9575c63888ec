package memory

import (
	"bytes"

	"github.com/elcache/elcache/store/internal/table"
)

// index adds k to the index of keys, unless old, the entry that k's record is about to replace, has
// the same key. old may be 0. Every key enters a store through memory, so the index misses none.
func (s *Shard) index(k Key, old table.Ref) {
	if old == 0 || !bytes.Equal(s.recordAt(old).key, k.Bytes) {
		s.Index.Add(k.Bytes)
	}
}

// Unindex takes k out of the index of keys, unless one of the tiers may have it.
func (s *Shard) Unindex(k Key) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, _ := s.resident(k.Hash)
	_, place := s.locate(k)
	if sp := s.space(k.Space); r == 0 && place == Nowhere && (sp == nil || !sp.Down()) {
		s.Index.Remove(k.Bytes)
	}
}

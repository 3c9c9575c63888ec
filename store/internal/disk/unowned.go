package disk

import "github.com/elcache/elcache/wire"

// SetUnowned says whether a chunk is a copy of one that other stores own. Unowned copies are evicted
// first, however they are used. ExpectChunk makes a chunk the space's own, and so does a restart.
func (s *Space) SetUnowned(id wire.ChunkID, unowned bool) { s.order.SetUnowned(id, unowned) }

// IsUnowned reports whether the chunk is here as an unowned copy.
func (s *Space) IsUnowned(id wire.ChunkID) bool { return s.order.IsUnowned(id) }

package disk

import "github.com/elcache/elcache/wire"

// SetGuest says whether a chunk is a copy of one that other stores own. Guests are evicted
// first, however they are used. ExpectChunk makes a chunk the space's own, and so does a restart.
func (s *Space) SetGuest(id wire.ChunkID, guest bool) { s.order.SetGuest(id, guest) }

// IsGuest reports whether the chunk is here as a guest.
func (s *Space) IsGuest(id wire.ChunkID) bool { return s.order.IsGuest(id) }

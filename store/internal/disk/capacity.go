package disk

import (
	"github.com/elcache/elcache/store/internal/chunkdir"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// ChunkCapacity returns how many bytes of one value's chunks the space can hold.
func (s *Space) ChunkCapacity() int64 {
	room := s.diskLimit - s.log.Headroom() - s.log.RegionSize // the descriptor needs a region too
	// At worst each chunk is alone in its directory, of which there are 256.
	overhead, chunks := chunkdir.Cost(wire.ChunkSize)-wire.ChunkSize, room/wire.ChunkSize+1
	return max(room-chunks*overhead-min(chunks, 256)*vfs.PageSize, 0)
}

package order

import (
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// SetUnowned says whether a chunk is a copy of one that other stores own. An unowned copy is
// evictable, and stays so when it is used. RenewChunk ends that too.
func (o *Order) SetUnowned(id wire.ChunkID, unowned bool) {
	o.withChunk(id, func(r table.Ref) {
		switch it := o.x.item(r); {
		case unowned && it.kind == ownChunk:
			it.kind = unownedChunk
			o.x.PushFront(evictableList, r)
		case !unowned && it.kind == unownedChunk:
			it.kind = ownChunk
			o.admit(r)
		}
	})
}

// IsUnowned reports whether the chunk is here as an unowned copy.
func (o *Order) IsUnowned(id wire.ChunkID) (unowned bool) {
	o.withChunk(id, func(r table.Ref) { unowned = o.x.item(r).kind == unownedChunk })
	return unowned
}

package order

import (
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// SetGuest says whether a chunk is a copy of one that other stores own. A guest is
// spent, and stays so when it is used. RenewChunk ends that too.
func (o *Order) SetGuest(id wire.ChunkID, guest bool) {
	o.withChunk(id, func(r table.Ref) {
		switch it := o.x.item(r); {
		case guest && it.kind == ownChunk:
			it.kind = guestChunk
			o.x.PushFront(spentList, r)
		case !guest && it.kind == guestChunk:
			it.kind = ownChunk
			o.admit(r)
		}
	})
}

// IsGuest reports whether the chunk is here as a guest.
func (o *Order) IsGuest(id wire.ChunkID) (guest bool) {
	o.withChunk(id, func(r table.Ref) { guest = o.x.item(r).kind == guestChunk })
	return guest
}

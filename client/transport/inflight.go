package transport

import "github.com/elcache/elcache/wire"

const (
	slotBits    = 10
	maxInFlight = 1 << slotBits
)

// slot is a request that the node has not finished answering. It outlives a
// cancelled call, because the node still counts that request as in flight.
type slot struct {
	id     uint32 // 0 in a free slot
	typ    wire.Type
	oneWay bool
	call   *call // nil once the caller has left
}

// inFlight is the table of requests in flight. A request ID is a serial number
// above a slot's index, so a late frame never reaches the slot's next user.
type inFlight struct {
	slots  []slot
	free   []uint16
	serial uint32
}

func (f *inFlight) full() bool { return len(f.free) == 0 && len(f.slots) == maxInFlight }

// add gives k a slot and its ID. The table must not be full.
func (f *inFlight) add(k *call) {
	i := len(f.slots)
	if n := len(f.free); n > 0 {
		i, f.free = int(f.free[n-1]), f.free[:n-1]
	} else {
		f.slots = append(f.slots, slot{})
	}
	f.serial = f.serial%(1<<(32-slotBits)-1) + 1
	k.id = f.serial<<slotBits | uint32(i)
	f.slots[i] = slot{id: k.id, typ: k.typ, oneWay: k.oneWay, call: k}
}

// find returns the slot with the given ID, or nil. The pointer is good until
// the next add.
func (f *inFlight) find(id uint32) *slot {
	if i := int(id % maxInFlight); id != 0 && i < len(f.slots) && f.slots[i].id == id {
		return &f.slots[i]
	}
	return nil
}

func (f *inFlight) remove(s *slot) {
	f.free = append(f.free, uint16(s.id%maxInFlight))
	*s = slot{}
}

func (f *inFlight) trim() {
	if len(f.free) == len(f.slots) {
		f.slots, f.free = nil, nil
	}
}

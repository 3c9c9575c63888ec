package httpserver

import (
	"os"
	"slices"
	"sync"
	"time"

	"github.com/elcache/elcache/store/budget"
)

const (
	// There are always minScreenSlots, and up to maxScreenSlots while half of the memory for
	// requests is free.
	minScreenSlots, maxScreenSlots = 64, 1024
	screenSlotCost                 = sessionCost + 2*screenBytes
	// minScreenWait is how long the node must have waited for a connection, in all, before a new
	// one can take its slot.
	minScreenWait = 100 * time.Millisecond
)

// screenSlots bounds the connections that are being screened. When all slots are taken, a new
// connection gets the slot of the one that the node has waited for longest. So stalled clients
// cannot keep a health check out, and a slow client is closed only after all that are slower.
type screenSlots struct {
	memory *budget.Share
	left   chan struct{} // signals that a slot has become free

	mu    sync.Mutex
	taken []*screenSlot
}

// screenSlot is one connection's slot. The mutex of its screenSlots guards it.
type screenSlot struct {
	of        *screenSlots
	waited    time.Duration // in the waits that have ended
	since     time.Time     // when the present wait began
	interrupt func()        // ends the present wait; nil between waits
	revoked   bool
}

func newScreenSlots(memory *budget.Share) *screenSlots {
	return &screenSlots{memory: memory, left: make(chan struct{}, 1)}
}

// take waits for a slot. The wait is bounded, because screening ends within a few times
// screenTime.
func (slots *screenSlots) take() *screenSlot {
	for {
		if slot := slots.tryTake(); slot != nil {
			return slot
		}
		select {
		case <-slots.left:
		case <-time.After(minScreenWait / 10):
		}
	}
}

// tryTake returns a free slot. If there is none, it revokes that of the slowest connection for a
// later call to take, and returns nil.
func (slots *screenSlots) tryTake() *screenSlot {
	slots.mu.Lock()
	defer slots.mu.Unlock()
	if n := len(slots.taken); n < minScreenSlots || (n < maxScreenSlots && slots.memory.HalfFree(screenSlotCost) && slots.memory.Try(screenSlotCost)) {
		slots.taken = append(slots.taken, &screenSlot{of: slots})
		return slots.taken[n]
	}
	var slowest *screenSlot
	longest, now := minScreenWait, time.Now()
	for _, slot := range slots.taken {
		if waited := slot.waited + now.Sub(slot.since); slot.interrupt != nil && !slot.revoked && waited >= longest {
			slowest, longest = slot, waited
		}
	}
	if slowest != nil {
		slowest.revoked = true
		slowest.interrupt()
	}
	return nil
}

func (slot *screenSlot) leave() {
	slots := slot.of
	slots.mu.Lock()
	defer slots.mu.Unlock()
	if len(slots.taken) > minScreenSlots {
		slots.memory.Give(screenSlotCost)
	}
	slots.taken = slices.DeleteFunc(slots.taken, func(other *screenSlot) bool { return other == slot })
	select {
	case slots.left <- struct{}{}:
	default:
	}
}

// wait runs block, and counts the time against the connection. interrupt must make block return.
// Once the slot has been revoked, wait fails with a timeout instead.
func (slot *screenSlot) wait(interrupt func(), block func() error) error {
	slots := slot.of
	slots.mu.Lock()
	if slot.revoked {
		slots.mu.Unlock()
		return os.ErrDeadlineExceeded
	}
	slot.since, slot.interrupt = time.Now(), interrupt
	slots.mu.Unlock()
	err := block()
	slots.mu.Lock()
	defer slots.mu.Unlock()
	slot.waited, slot.interrupt = slot.waited+time.Since(slot.since), nil
	return err
}

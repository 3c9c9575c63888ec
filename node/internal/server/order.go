package server

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/elcache/elcache/node/internal/hashmap"
)

// order makes the requests for one key take effect in the order in which they were sent, although
// workers run them. Each key has a queue of groups, and a group may run once the one before it has
// ended. Keys are told apart by their hashes, so a collision only adds a wait.
type order struct {
	activeKeys atomic.Int32 // keys with a request under way
	keysMu     sync.Mutex
	keys       hashmap.Map[group] // the last group of each key
	spare      *group             // a free list, linked by next
}

// group is one write, or consecutive reads, which may run together.
type group struct {
	hash    uint64
	write   bool
	running int
	prev    *group // nil once that group has ended
	next    *group
	done    chan struct{} // made when another has to wait for it
}

// mayRunNow reports whether a request may take effect at once, without a ticket: no earlier
// request conflicts with it.
func (o *order) mayRunNow(hash uint64, write bool) bool {
	if o.activeKeys.Load() == 0 {
		return true
	}
	o.keysMu.Lock()
	defer o.keysMu.Unlock()
	g := o.keys.Get(hash)
	return g == nil || (!write && !g.write && g.prev == nil)
}

// ticket is one request's position in its key's queue. The zero ticket has nothing to wait for.
type ticket struct {
	group *group
	wait  <-chan struct{}
}

// join puts a request at the end of its key's queue.
func (o *order) join(hash uint64, write bool) (t ticket) {
	o.keysMu.Lock()
	defer o.keysMu.Unlock()
	last := o.keys.Get(hash)
	t.group = last
	if last == nil || write || last.write {
		if o.spare == nil {
			o.spare = new(group)
		}
		t.group, o.spare = o.spare, o.spare.next
		*t.group = group{hash: hash, write: write, prev: last}
		o.keys.Set(hash, t.group)
		if last == nil {
			o.activeKeys.Add(1)
		} else {
			last.next, last.done = t.group, make(chan struct{})
		}
	}
	t.group.running++
	if t.group.prev != nil {
		t.wait = t.group.prev.done
	}
	return t
}

func (t *ticket) await(ctx context.Context) error {
	if t.wait == nil {
		return nil
	}
	select {
	case <-t.wait:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// leave gives a ticket up. It may be called again. A group ends only after the one before it, even
// if its own requests have failed early, so that later requests cannot overtake earlier ones.
func (o *order) leave(t *ticket) {
	g := t.group
	if g == nil {
		return
	}
	t.group = nil
	o.keysMu.Lock()
	defer o.keysMu.Unlock()
	g.running--
	for g != nil && g.running == 0 && g.prev == nil {
		next := g.next
		if next != nil {
			close(g.done)
			next.prev = nil
		} else {
			o.keys.Delete(g.hash)
			o.activeKeys.Add(-1)
		}
		*g = group{next: o.spare}
		o.spare, g = g, next
	}
}

// trim frees the memory that a burst of requests has left.
func (o *order) trim() {
	o.keysMu.Lock()
	defer o.keysMu.Unlock()
	o.spare = nil
	o.keys.Trim()
}

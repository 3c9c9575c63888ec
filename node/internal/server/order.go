package server

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/elcache/elcache/node/internal/hashmap"
)

// order makes the requests for one key take effect as they were sent, while
// workers run them. Reads that follow each other need not wait for each other.
type order struct {
	ordered atomic.Int32 // keys with a request under way
	keysMu  sync.Mutex
	keys    hashmap.Map[group] // the last group of each
	spare   *group             // a list of those that have ended
}

// group is one write, or a run of reads.
type group struct {
	hash    uint64
	write   bool
	running int
	after   *group // nil once that is done
	next    *group
	done    chan struct{} // made when another has to wait for it
}

// unordered reports whether a request may take effect now.
func (o *order) unordered(hash uint64, write bool) bool {
	if o.ordered.Load() == 0 {
		return true
	}
	o.keysMu.Lock()
	defer o.keysMu.Unlock()
	g := o.keys.Get(hash)
	return g == nil || (!write && !g.write && g.after == nil)
}

// place is one request's place in the order.
type place struct {
	group *group
	wait  <-chan struct{}
}

func (o *order) join(hash uint64, write bool) (p place) {
	o.keysMu.Lock()
	defer o.keysMu.Unlock()
	last := o.keys.Get(hash)
	p.group = last
	if last == nil || write || last.write {
		if o.spare == nil {
			o.spare = new(group)
		}
		p.group, o.spare = o.spare, o.spare.next
		*p.group = group{hash: hash, write: write, after: last}
		o.keys.Set(hash, p.group)
		if last == nil {
			o.ordered.Add(1)
		} else {
			last.next, last.done = p.group, make(chan struct{})
		}
	}
	p.group.running++
	if p.group.after != nil {
		p.wait = p.group.after.done
	}
	return p
}

func (p *place) await(ctx context.Context) error {
	if p.wait == nil {
		return nil
	}
	select {
	case <-p.wait:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// leave gives the place up, if that has not been done. A group ends only after
// the one before it, even if its own requests failed early.
func (o *order) leave(p *place) {
	g := p.group
	if g == nil {
		return
	}
	p.group = nil
	o.keysMu.Lock()
	defer o.keysMu.Unlock()
	g.running--
	for g != nil && g.running == 0 && g.after == nil {
		next := g.next
		if next != nil {
			close(g.done)
			next.after = nil
		} else {
			o.keys.Delete(g.hash)
			o.ordered.Add(-1)
		}
		*g = group{next: o.spare}
		o.spare, g = g, next
	}
}

// trim gives up the memory that a busy spell has left.
func (o *order) trim() {
	o.keysMu.Lock()
	defer o.keysMu.Unlock()
	o.spare = nil
	o.keys.Trim()
}

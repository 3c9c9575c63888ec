package server

import (
	"context"
	"sync"
	"sync/atomic"
)

// order makes the requests for one key take effect as they were sent, while
// workers run them. Reads that follow each other need not wait for each other.
type order struct {
	ordered atomic.Int32 // keys with a request under way
	keysMu  sync.Mutex
	keys    map[uint64]*group // the last group of each
	spare   *group            // a list of those that have ended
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
	g := o.keys[hash]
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
	last := o.keys[hash]
	if p.group = last; last == nil || write || last.write {
		if o.keys == nil {
			o.keys = map[uint64]*group{}
		}
		if o.spare == nil {
			o.spare = new(group)
		}
		p.group, o.spare = o.spare, o.spare.next
		*p.group = group{hash: hash, write: write, after: last}
		if o.keys[hash] = p.group; last == nil {
			o.ordered.Add(1)
		} else {
			last.next, last.done = p.group, make(chan struct{})
		}
	}
	if p.group.running++; p.group.after != nil {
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
			delete(o.keys, g.hash)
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
	if len(o.keys) == 0 {
		o.keys = nil
	}
}

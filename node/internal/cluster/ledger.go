package cluster

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// ledger holds the newest version known for each key that was written while
// members were apart: from the others' notes, this node's own, and every write
// since. It is open from a member's return until all have made their offers.
//
// It outdates what this node holds until a purge has dropped that. And it can
// vouch for a descriptor whose holder cannot, such as one that was written on
// the far side of a partition by a node that does not own it afterwards.
type ledger struct {
	limit int
	// active spares reads and writes the lock while it is closed.
	active atomic.Bool

	mu       sync.RWMutex
	newest   map[uint64]uint64
	complete bool      // no write has been left out
	rings    []*circle // the target rings since it was opened
}

func (l *ledger) open(own peer.Notes, target *circle) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.newest == nil {
		l.newest, l.complete, l.rings = map[uint64]uint64{}, true, nil
		if target != nil {
			l.rings = append(l.rings, target)
		}
		l.active.Store(true)
		// Half is left for the others' notes, which must fit.
		l.complete = l.merge(own, l.limit/2)
	}
}

func (l *ledger) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.newest, l.rings = nil, nil
	l.active.Store(false)
}

// merge reports whether all of the notes went in.
func (l *ledger) merge(n peer.Notes, limit int) bool {
	for _, note := range n.List {
		old, known := l.newest[note.Hash]
		if !known && len(l.newest) >= limit {
			return false
		}
		l.newest[note.Hash] = max(old, note.Version)
	}
	return !n.Lost
}

// read takes another member's notes, and reports whether they were whole and fit.
func (l *ledger) read(n peer.Notes) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	ok := l.merge(n, l.limit*3/2)
	l.complete = l.complete && ok
	return ok
}

// record takes a write that this node applies.
func (l *ledger) record(hash, version uint64) {
	if !l.active.Load() {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.newest != nil && l.complete {
		l.complete = l.merge(peer.Notes{List: []peer.Note{{Hash: hash, Version: version}}}, l.limit)
	}
}

// doubt says that some write may be missing.
func (l *ledger) doubt() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.complete = false
}

func (l *ledger) ringChanged(target *circle) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.newest != nil && l.complete {
		l.rings = append(l.rings, target)
		l.complete = len(l.rings) <= maxRecent
	}
}

func (l *ledger) outdates(hash, version uint64) bool {
	if !l.active.Load() {
		return false
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.newest[hash] > version
}

// vouches reports whether version is the key's newest. That takes having been
// sent every write to it, so having owned it throughout.
func (l *ledger) vouches(self wire.NodeID, replicas int, hash, version uint64) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.complete && l.newest[hash] == version &&
		!slices.ContainsFunc(l.rings, func(r *circle) bool { return !r.has(self, hash, replicas) })
}

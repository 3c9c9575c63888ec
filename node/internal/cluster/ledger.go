package cluster

import (
	"slices"
	"sync"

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
//
// A nil ledger is a closed one. A view keeps its own, so that a descriptor which
// was looked up just before its purge is still known to be outdated.
type ledger struct {
	limit int

	mu       sync.RWMutex
	newest   map[uint64]uint64
	complete bool      // no write has been left out
	rings    []*circle // the target rings since it was opened
}

func newLedger(limit int) *ledger {
	return &ledger{limit: limit, newest: map[uint64]uint64{}, complete: true}
}

// begin takes this node's own notes. Room is left for the others', which must fit.
func (l *ledger) begin(own peer.Notes) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.complete = l.merge(own, l.limit/2) && l.complete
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
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.complete {
		l.complete = l.merge(peer.Notes{List: []peer.Note{{Hash: hash, Version: version}}}, l.limit)
	}
}

// doubt says that some write may be missing.
func (l *ledger) doubt() {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.complete = false
}

func (l *ledger) ringChanged(target *circle) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.complete {
		l.rings = append(l.rings, target)
		l.complete = len(l.rings) <= maxRecent
	}
}

func (l *ledger) outdates(hash, version uint64) bool {
	if l == nil {
		return false
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.newest[hash] > version
}

// vouches reports whether version is the key's newest. That takes having been
// sent every write to it, so having owned it throughout.
func (l *ledger) vouches(self wire.NodeID, replicas int, hash, version uint64) bool {
	if l == nil {
		return false
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.complete && l.newest[hash] == version &&
		!slices.ContainsFunc(l.rings, func(r *circle) bool { return !r.has(self, hash, replicas) })
}

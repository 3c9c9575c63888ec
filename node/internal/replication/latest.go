package replication

import (
	"slices"
	"sync"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// latestVersions holds the newest version known for each key that was written while
// members were apart: from the others' hints, this node's own, and every write
// since. It is open from a member's return until all have made their offers.
//
// It outdates what this node holds until a purge has dropped that. And it can
// vouch for a descriptor whose holder cannot, such as one that was written on
// the far side of a partition by a node that does not own it afterwards.
//
// Nil is the closed table. A view keeps its own, so that a descriptor which
// was looked up just before its purge is still known to be outdated.
type latestVersions struct {
	limit int

	mu       sync.RWMutex
	newest   map[uint64]uint64
	complete bool // no write has been left out
	// returned has the members that this node, while serving, has seen come back since
	// then.
	returned map[wire.NodeID]comeback
	rings    []*memberRing // the target rings since it was opened
}

type comeback struct {
	incarnation uint64
	ring        int // the first in rings that has the member
}

func newLatestVersions(limit int) *latestVersions {
	return &latestVersions{limit: limit, newest: map[uint64]uint64{}, returned: map[wire.NodeID]comeback{}, complete: true}
}

// begin takes this node's own hints. Room is left for the others', which must fit.
func (l *latestVersions) begin(own peer.Hints) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.complete = l.merge(own, l.limit/2) && l.complete
}

// merge reports whether all of the hints went in.
func (l *latestVersions) merge(n peer.Hints, limit int) bool {
	for _, hint := range n.List {
		old, known := l.newest[hint.Hash]
		if !known && len(l.newest) >= limit {
			return false
		}
		l.newest[hint.Hash] = max(old, hint.Version)
	}
	return !n.Lost
}

// read takes another member's hints, and reports whether they were whole and fit.
func (l *latestVersions) read(n peer.Hints) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	ok := l.merge(n, l.limit*3/2)
	l.complete = l.complete && ok
	return ok
}

// record takes a write that this node applies.
func (l *latestVersions) record(hash, version uint64) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.complete {
		l.complete = l.merge(peer.Hints{List: []peer.Hint{{Hash: hash, Version: version}}}, l.limit)
	}
}

// doubt says that some write may be missing.
func (l *latestVersions) doubt() {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.complete = false
}

func (l *latestVersions) ringChanged(target *memberRing) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.complete {
		l.rings = append(l.rings, target)
		l.complete = len(l.rings) <= maxPast
	}
}

// of returns the newest version known for a key, or 0.
func (l *latestVersions) of(hash uint64) uint64 {
	if l == nil {
		return 0
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.newest[hash]
}

func (l *latestVersions) outdates(hash, version uint64) bool { return l.of(hash) > version }

// sawReturn follows the change of rings that the member has caused.
func (l *latestVersions) sawReturn(member wire.Member) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.returned[member.ID] = comeback{member.Incarnation, max(len(l.rings)-1, 0)}
}

// vouches reports whether version is the key's newest. That takes having been sent every
// write to it, so having owned it throughout. It must then be the last of those writes,
// or there was none since the given member, if any, came back with it.
func (l *latestVersions) vouches(self wire.NodeID, replicas int, hash, version uint64, cameBack *wire.Member) bool {
	if l == nil {
		return false
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	newest, rings := l.newest[hash], l.rings
	known := newest == version
	if cameBack != nil && l.returned[cameBack.ID].incarnation == cameBack.Incarnation && newest <= version {
		known, rings = true, rings[l.returned[cameBack.ID].ring:]
	}
	return l.complete && known && !slices.ContainsFunc(rings, func(r *memberRing) bool { return !r.has(self, hash, replicas) })
}

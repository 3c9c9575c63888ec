package replication

import (
	"slices"
	"sync"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// latestVersions has the newest known version of each key that was written while members
// were apart. It is filled from the others' hints, this node's own, and every write since.
// It exists from a member's return until all members have finished their handoffs, and has
// two uses:
//
//   - It keeps the node from serving an outdated descriptor before the purge has dropped
//     it.
//   - It can prove that a copy is the newest when the copy's source cannot. For example, a
//     node that wrote a key on its side of a partition may not own the key afterwards.
//
// A nil table knows of no write. Each view points to the table of its time, so a descriptor
// that was looked up just before its purge is still known to be outdated.
type latestVersions struct {
	limit int

	mu       sync.RWMutex
	newest   map[uint64]uint64 // by the key's hash
	complete bool              // no write has been left out
	// returned has the members that this node, while serving, has seen come back since the
	// table was created.
	returned map[wire.NodeID]memberReturn
	rings    []*memberRing // the target rings since the table was created
}

type memberReturn struct {
	incarnation uint64
	ring        int // the first in rings that has the member
}

func newLatestVersions(limit int) *latestVersions {
	return &latestVersions{limit: limit, newest: map[uint64]uint64{}, returned: map[wire.NodeID]memberReturn{}, complete: true}
}

// begin adds this node's own hints. They get only part of the room, because the other
// members' hints matter more: if those do not fit, the node must drop all its descriptors.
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

// read adds another member's hints. It returns false if they were lost or do not fit.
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

// markIncomplete records that the table may lack a write. It then still outdates versions,
// but proves none to be the newest.
func (l *latestVersions) markIncomplete() {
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

// sawReturn records that a member is back. The caller must first have passed the ring that
// has the member to ringChanged.
func (l *latestVersions) sawReturn(member wire.Member) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.returned[member.ID] = memberReturn{member.Incarnation, max(len(l.rings)-1, 0)}
}

// provesNewest reports whether version is sure to be the key's newest. This node must have
// owned the key throughout, so that it was sent every write. In addition, version must be
// the last write in the table. Alternatively source, if it is not nil, is a member whose
// copy was current when it came back, and no write has followed.
func (l *latestVersions) provesNewest(self wire.NodeID, replicas int, hash, version uint64, source *wire.Member) bool {
	if l == nil {
		return false
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	newest, rings := l.newest[hash], l.rings
	known := newest == version
	if source != nil && l.returned[source.ID].incarnation == source.Incarnation && newest <= version {
		known, rings = true, rings[l.returned[source.ID].ring:]
	}
	return l.complete && known && !slices.ContainsFunc(rings, func(r *memberRing) bool { return !r.has(self, hash, replicas) })
}

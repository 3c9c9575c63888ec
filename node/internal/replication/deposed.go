package replication

import "github.com/elcache/elcache/wire"

// deposedWrites records the writes that a shard had sent to its replicas when another node
// became their keys' leader, as happens in every join and drain.
//
// Such a write may be on some owners only, and would be in doubt. But this node is still a
// recent owner, so the new leader sends it every later write. It can therefore say whether
// one has followed. If none has, the new leader can make an idempotent write again. The
// records last until the view changes again.
type deposedWrites map[uint64]deposedWrite

type deposedWrite struct {
	id       wire.WriteID
	followed bool
}

// maxDeposed bounds a shard's records. Beyond it only the highest clock is kept.
const maxDeposed = 1024

// recordDeposed reports whether it has recorded w, which this node no longer leads.
func (s *shard) recordDeposed(w *write) bool {
	v, point := s.view, w.key.Point()
	_, taken := s.deposed[point]
	if taken || len(s.deposed) == maxDeposed || !v.phase.serving() || v.self.Incarnation != w.incarnation {
		return false
	}
	if s.deposed == nil {
		s.deposed = deposedWrites{}
	}
	// If an earlier attempt had taken effect, this one was only replicating what the key
	// held, and later writes may have followed already.
	s.deposed[point] = deposedWrite{id: w.request.WriteID, followed: w.recalled.Version != 0}
	return true
}

// follow records that the key at point has been written again.
func (d deposedWrites) follow(point uint64) {
	if w, ok := d[point]; ok {
		d[point] = deposedWrite{w.id, true}
	}
}

// find reports whether the write is recorded, and whether it is still its key's last.
func (d deposedWrites) find(point uint64, id wire.WriteID) (found, last bool) {
	w, ok := d[point]
	found = ok && w.id.Nonce == id.Nonce
	return found, found && !w.followed
}

// forgetDeposed drops the records. Their highest clock stays, so that recall does not claim
// to know the outcome of those writes.
func (s *shard) forgetDeposed() {
	for _, w := range s.deposed {
		s.applied.abandoned = max(s.applied.abandoned, w.id.Clock)
	}
	s.deposed = nil
}

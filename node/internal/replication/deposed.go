package replication

import "github.com/elcache/elcache/wire"

// deposedWrites holds the writes that a shard had sent to its replicas when another node
// became their keys' leader. That leader sends this node every later write, so it can be
// told exactly whether one has followed. The records last until the view changes again.
type deposedWrites map[uint64]deposedWrite // by point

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
	// If it had taken effect before, it was only sending again what later writes have left.
	s.deposed[point] = deposedWrite{id: w.request.WriteID, followed: w.recalled.Version != 0}
	return true
}

// follow takes note of a write to the key at point.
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

func (s *shard) forgetDeposed() {
	for _, w := range s.deposed {
		s.applied.abandoned = max(s.applied.abandoned, w.id.Clock)
	}
	s.deposed = nil
}

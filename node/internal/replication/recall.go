package replication

import (
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// This file makes a write take effect at most once, however often it is sent.
//
// Suppose that a leader replicates an append and dies before it answers. The entry sends
// the append to the next leader, which must not append a second time. So each write has an
// ID, each owner remembers the IDs that it has applied (writeids.go), and a leader recalls
// a write before it makes it: it asks the owners what they know of the ID. There are three
// outcomes:
//
//   - An owner has applied the write. The caller gets that attempt's result (see complete).
//   - None has, and one is certain that it would know. The write is made.
//   - Nobody can tell. The write is refused with errStaleWriteID.

// recall finds out whether another attempt at the write has taken effect. It asks the other
// owners, present and recent, unless this node's own record is enough.
func (w *write) recall(now time.Time) {
	s, id := w.s, w.request.WriteID
	own, led := s.recall(w.key.Point(), id, false)
	w.view, w.pending, w.recalled, w.confirmed, w.missed = s.view, 0, peer.Recalled{}, false, false
	if s.stillApplying(w.key.Point(), own) {
		w.retryWithKey(recalling, now)
		return
	}
	w.addRecalled(s.m.id, own)
	if !own.Certain || !led || (id.Retry && !w.confirmed) {
		var buf [maxReplicas]*Peer
		for _, p := range w.view.Owners(buf[:0], w.key.Point(), true) {
			if p.Traits.Protocol == 0 {
				continue
			}
			if w.pending == 0 {
				w.awaitWithKey(recalling, now)
			}
			w.pending++
			if !w.send(p, peer.TypeRecall, now, peer.Recall{Point: w.key.Point(), ID: id}.Append) {
				return
			}
		}
	}
	if w.pending == 0 {
		w.finishRecall(now)
	}
}

func (w *write) ownerRecalled(from *link, payload []byte, err error, now time.Time) {
	var r peer.Recalled
	if err == nil {
		err = r.Parse(payload)
	}
	if err != nil {
		w.retrySoon(recalling, now)
		return
	}
	w.addRecalled(from.id, r)
	w.pending--
	if w.pending == 0 {
		w.finishRecall(now)
	}
}

// addRecalled adds one owner's answer to what is known of earlier attempts.
func (w *write) addRecalled(owner wire.NodeID, r peer.Recalled) {
	if r.Certain {
		w.recalled.Certain = true
		w.confirmed = w.confirmed || r.Version != 0
	}
	w.recalled.Unfollowed = w.recalled.Unfollowed || r.Unfollowed
	if r.Version == 0 && (r.Certain || w.view.mayHaveLed(owner, w.key.Point(), w.request.WriteID.Clock)) {
		w.missed = true
	}
	if r.Version > w.recalled.Version {
		w.recalled.Written = r.Written
	}
}

// finishRecall acts on the owners' answers. The write goes on if an attempt is known to
// have taken effect, or known not to have. If nobody can tell, it is refused.
func (w *write) finishRecall(now time.Time) {
	// A member of protocol 0 may have led an earlier attempt, and passed no ID on.
	id, v := w.request.WriteID, w.s.view
	unrecorded := id.Retry && !w.idempotent() && (!v.upgraded || id.Clock <= v.upgradedAt)
	switch {
	case w.recalled.Unfollowed && w.idempotent():
		// No write has followed the deposed leader's attempt, so making it again undoes nothing.
		w.recalled = peer.Recalled{}
		w.prepare(now)
	case (w.recalled.Certain && !unrecorded) || w.recalled.Version != 0:
		w.prepare(now)
	default:
		w.fail(errStaleWriteID, now)
	}
}

// recall returns what this node, an owner, knows of a write to the key at point. led says
// that it has led the key since the write's first attempt.
//
// The answer is certain if every attempt that took effect either came here too, or went to
// an owner that can still be asked. A past leader need not be asked, because it applied the
// write last. forPeer says that another node is asking. That node may be too new to know
// the past owners, so only present owners count as ones that can be asked.
func (s *shard) recall(point uint64, id wire.WriteID, forPeer bool) (r peer.Recalled, led bool) {
	v := s.view
	r = s.applied.find(id)
	r.Certain = r.Certain && v.phase.serving() && id.Clock > v.horizon
	// An attempt that this node gave up on as the leader may be on the other owners only.
	deposed, last := s.deposed.find(point, id)
	gaveUp := deposed || id.Clock <= s.applied.abandoned
	r.Unfollowed = last
	led = !gaveUp
	for i := range v.past {
		p := &v.past[i]
		leader := p.leader(point)
		if p.ended < id.Clock || (leader == v.self.ID && !gaveUp) {
			continue
		}
		var buf [2 * maxReplicas]wire.NodeID
		owners := p.appendOwners(buf[:0], point, v.replicas)
		gone := func(id wire.NodeID) bool {
			return id != leader && id != v.self.ID && (v.departedSince(i, id) || (forPeer && !v.has(id, point, v.replicas)))
		}
		r.Certain = r.Certain && slices.Contains(owners, v.self.ID) && !slices.ContainsFunc(owners, gone)
		led = false
	}
	return r, led
}

// stillApplying reports whether a recalled write may not have reached the store yet. A
// leader that read the key now would conclude that a later write had deleted it.
func (s *shard) stillApplying(point uint64, r peer.Recalled) bool {
	return r.Version != 0 && s.changes.Get(point) != nil
}

// mayHaveLed reports whether a member may have been point's leader at some time since clock.
func (v *View) mayHaveLed(id wire.NodeID, point, clock uint64) bool {
	led := func(p pastPlacement) bool { return p.ended >= clock && p.leader(point) == id }
	return clock <= v.horizon || v.leader(point) == id || slices.ContainsFunc(v.past, led)
}

// departedSince reports whether a member of the i-th past placement has failed, left or
// restarted since.
func (v *View) departedSince(i int, id wire.NodeID) bool {
	served := v.past[i].serving.weight(id) > 0
	lacks := func(p placement) bool { return p.serving.weight(id) == 0 && (served || p.target.weight(id) == 0) }
	return lacks(v.placement) || slices.ContainsFunc(v.past[i+1:], func(p pastPlacement) bool { return lacks(p.placement) })
}

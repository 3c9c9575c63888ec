package replication

import (
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// This file has the last steps of a write, which are the same on the leader and on a
// replica: change the store, record a hint for the absent members, and answer.

// applyHere makes a write on this node, be it the leader or a replica.
func (w *write) applyHere(now time.Time) {
	c := &w.change
	c.owner, c.key = w, w.key
	c.changed = store.Changed{} // in one statement, these would be copied from temporaries
	c.receipt = store.Receipt{}
	c.Descriptor, c.Version, c.Mode, c.KeepChunks = w.next, w.version, w.request.Mode, false
	// A recent owner only deletes its copy. It will not get later writes, so a new copy would
	// go stale.
	if w.role == asReplica && !w.view.Owns(w.key.Point()) {
		c.Descriptor, c.KeepChunks = nil, true
	}
	if w.s.apply(c, now) {
		w.changeMade(now)
	} else {
		w.awaitWithKey(applying, now)
	}
}

// admit is the last check before the store changes. The write may have queued behind other
// changes, so the digest, the lease and the stream are checked again.
func (w *write) admit(_ *wire.Descriptor, now time.Time) error {
	s := w.s
	if !s.agrees(w.view.digest, now) || (w.session != nil && w.role == asReplica && w.session.superseded.Load()) {
		return ErrRetry
	}
	w.view = s.view
	if watched := s.watches.Get(w.key.Point()); watched != nil {
		watched.writes++
	}
	if s.deposed != nil {
		s.deposed.follow(w.key.Point())
	}
	// The ID is recorded before the change, because a reader can see the write before the
	// store reports that it is made.
	if id := w.request.WriteID; w.recordsID() {
		if w.version == 0 {
			w.version = s.m.store.NextVersion(*w.key)
			w.change.Version = w.version
		}
		s.applied.add(id, w.written())
	}
	return nil
}

// carriesID reports whether the descriptor being written is this request's own effect. It
// is not when complete replicates what a later write has left.
func (w *write) carriesID() bool {
	if w.recalled.Version == 0 {
		return w.request.WriteID.Nonce != 0
	}
	return w.recalled.Version == w.version && (w.next != nil || w.request.Op == peer.OpDelete)
}

// recordsID reports whether this node must remember the write's ID, because the write takes
// effect here and may come again. One whose ID this node assigned, and which has come this
// far in its first attempt, cannot come again.
func (w *write) recordsID() bool {
	return w.carriesID() && !w.change.KeepChunks && (!w.ownID || w.request.WriteID.Retry)
}

func (w *write) written() peer.Written {
	written := peer.Written{Version: w.version, Existed: w.existed}
	if w.next != nil {
		written.Size = w.next.Size
	}
	return written
}

// changeMade continues the write once the store has made or refused its change.
func (w *write) changeMade(now time.Time) {
	s, c := w.s, &w.change
	if c.err != nil {
		w.changeFailed(c.err, now)
		return
	}
	if w.version == 0 {
		w.version = c.changed.Version
	}
	w.existed = w.existed || c.changed.Existed
	w.result.Written, w.result.Receipt = w.written(), c.receipt
	switch {
	case w.recalled.Version != 0:
		w.result.Written = w.recalled.Written
	case w.existed && w.next == nil && w.recordsID(): // a repeated delete must report this too
		s.applied.add(w.request.WriteID, w.result.Written)
	}
	if w.role == asReplica {
		w.result.Written.Version = c.changed.Version
	}
	if w.view.solo && w.mode() != wire.WriteThrough {
		w.finish(w.decision.Err, now)
		return
	}
	w.hint(now)
}

func (w *write) changeFailed(err error, now time.Time) {
	tooLarge := errors.Is(err, wire.CodeTooLarge)
	switch {
	case w.role == asReplica && tooLarge && w.next != nil: // drop the old value, as if the new were evicted
		w.next = nil
		w.applyHere(now)
	case w.role == asReplica:
		w.finish(err, now)
	case errors.Is(err, peer.CodeViewsDiffer) && w.leads():
		w.replicate(now)
	case errors.Is(err, peer.CodeViewsDiffer):
		w.depose(now)
	case tooLarge && !w.sent:
		w.s.applied.remove(w.request.WriteID)
		w.finish(err, now)
	default:
		w.finish(inDoubt(err), now)
	}
}

// hint records the write for the absent members.
//
// It records every write, and not only those to keys that an absent member owns, because on
// the far side of a partition that member may own any key. But the acknowledgement waits
// for the hints' file only if an absent member owns the key on the whole ring. The other
// hints reach the file with the next tick.
func (w *write) hint(now time.Time) {
	m, point := w.s.m, w.key.Point()
	wait := len(w.view.absent) > 0 && m.hints.add(w.view.absent, point, w.version) && w.view.absentOwner(point)
	m.latest.Load().record(point, w.version)
	// A write in through mode also waits until the identity is on the disk. After a crash,
	// a node that finds descriptors but no identity drops them.
	wait = wait || (w.mode() == wire.WriteThrough && m.savedEpoch.Load() != m.store.StateEpoch())
	if !wait {
		w.cool(now)
		return
	}
	w.awaitWithKey(hinting, now)
	m.post(func() {
		m.whenSaved(func(err error) {
			w.s.resume(func(now time.Time) {
				if err != nil {
					w.finish(inDoubt(Unavailable("saving a hint for an absent member", err)), now)
				} else {
					w.cool(now)
				}
			})
		})
	})
}

// cool ends the write. First the leader tells the other members which chunks the replaced
// value no longer needs.
func (w *write) cool(now time.Time) {
	unused := w.change.changed.Unused
	if len(unused) == 0 || w.role == asReplica || w.view.Alone() {
		w.finish(w.decision.Err, now)
		return
	}
	w.awaitWithKey(cooling, now)
	w.s.m.cfg.Values.Cool(*w.key, unused, func() {
		w.s.resume(func(now time.Time) { w.finish(w.decision.Err, now) })
	})
}

package replication

import (
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// applyHere makes a write on this node, be it the leader or a replica.
func (w *write) applyHere(now time.Time) {
	c := &w.change
	c.owner, c.key = w, w.key
	c.changed = store.Changed{} // in one statement, these would be copied from temporaries
	c.receipt = store.Receipt{}
	c.Descriptor, c.Version, c.Mode, c.KeepChunks = w.next, w.version, w.request.Mode, false
	if w.role == asReplica && !w.view.Owns(w.key.Point()) { // a recent owner: later writes will pass it by
		c.Descriptor, c.KeepChunks = nil, true
	}
	if w.s.apply(c, now) {
		w.changeMade(now)
	} else {
		w.hold(applying, now)
	}
}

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
	// The record comes first, since the write can be read before the store reports it.
	if id := w.request.WriteID; w.recordsID() {
		if w.version == 0 {
			w.version = s.m.store.NextVersion(*w.key)
			w.change.Version = w.version
		}
		s.applied.add(id, w.written())
	}
	return nil
}

// carriesID reports whether what is being written is the request's own effect, and not
// a later one that a repeated request writes again.
func (w *write) carriesID() bool {
	if w.recalled.Version == 0 {
		return w.request.WriteID.Nonce != 0
	}
	return w.recalled.Version == w.version && (w.next != nil || w.request.Op == peer.OpDelete)
}

// recordsID reports whether the request takes effect on this node, and may come again.
// One that this node has named cannot, once its only attempt has come this far.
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
	case w.existed && w.next == nil && w.recordsID(): // only a delete's caller is told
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
	case w.role == asReplica && tooLarge && w.next != nil: // as if it had been evicted at once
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

// hint records the write for the members that have missed it.
//
// Every write is recorded, for the sake of partitions, in which a node writes keys
// that are not its own. But the acknowledgement waits for the file only if an absent
// member owns the key. The other hints reach it with the next tick.
func (w *write) hint(now time.Time) {
	m, point := w.s.m, w.key.Point()
	wait := len(w.view.absent) > 0 && m.hints.add(w.view.absent, point, w.version) && w.view.absentOwner(point)
	m.latest.Load().record(point, w.version)
	// A start would drop the descriptors that it found without an identity.
	wait = wait || (w.mode() == wire.WriteThrough && m.savedEpoch.Load() != m.store.StateEpoch())
	if !wait {
		w.cool(now)
		return
	}
	w.hold(hinting, now)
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

func (w *write) cool(now time.Time) {
	unused := w.change.changed.Unused
	if len(unused) == 0 || w.role == asReplica || w.view.Alone() {
		w.finish(w.decision.Err, now)
		return
	}
	w.hold(cooling, now)
	w.s.m.cfg.Values.Cool(*w.key, unused, func() {
		w.s.resume(func(now time.Time) { w.finish(w.decision.Err, now) })
	})
}

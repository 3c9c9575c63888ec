package replication

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// offersDue says who may lack something that this node holds. Handoff and repair are
// one mechanism, driven by the holders: each walks its store once, and offers an entry
// to those owners.
type offersDue struct {
	all     bool                 // anyone
	chunks  bool                 // anyone, of chunks
	members map[wire.NodeID]bool // these, whatever they own
	rings   []*memberRing        // whoever was not an owner on one of these
	serial  uint64               // rises with each change
}

func (o *offersDue) due() bool { return o.all || o.chunks || len(o.members)+len(o.rings) > 0 }

func (o *offersDue) everything() { *o = offersDue{all: true, serial: o.serial + 1} }

func (o *offersDue) everyChunk() {
	o.chunks = true
	o.serial++
}

func (o *offersDue) everythingTo(id wire.NodeID) {
	if o.members == nil {
		o.members = map[wire.NodeID]bool{}
	}
	o.members[id] = true
	o.serial++
}

func (o *offersDue) ringChanged(old *memberRing) {
	o.serial++
	o.rings = append(o.rings, old)
	if len(o.rings) > maxPast {
		o.everything()
	}
}

func (o *offersDue) mayLack(id wire.NodeID, point uint64, replicas int) bool {
	return o.all || o.members[id] || slices.ContainsFunc(o.rings, func(r *memberRing) bool { return !r.has(id, point, replicas) })
}

// HandOffTo has all that a member owns offered to it, since a copy has not reached it.
func (m *Machine) HandOffTo(id wire.NodeID) {
	m.post(func() {
		m.offers.everythingTo(id)
		m.changed = true
	})
}

// HandOffAll has all that this node holds offered to its owners, since their number
// has changed.
func (m *Machine) HandOffAll() {
	m.post(func() {
		m.offers.everything()
		m.changed = true
	})
}

// PendingHandoff returns about how many of the store's entries have yet to be offered.
func (m *Machine) PendingHandoff(entries int64) int64 {
	if v := m.View(); v.offered || v.Alone() || !v.phase.live() {
		return 0
	}
	return max(entries-m.walked.Load(), 1)
}

// A batch is sent when it names this much.
const (
	batchKeyBytes   = 256 << 10
	batchChunkBytes = 32 << 20
)

// offering is one walk of the store. It belongs to the walk while that runs, and to
// the control plane while a batch is being sent.
type offering struct {
	m       *Machine
	task    *task
	view    *View
	due     offersDue
	batches map[wire.NodeID]*batch
}

type batch struct {
	peer.Offer
	keyBytes, chunkBytes int
}

func (m *Machine) offerAll(t *task, done func(error)) {
	o := &offering{m: m, task: t, view: m.View(), batches: map[wire.NodeID]*batch{}}
	finish := func(err error) {
		if err == nil && m.stands(t) && m.offers.serial == o.due.serial {
			m.offers, m.changed = offersDue{serial: o.due.serial}, true
		}
		m.walked.Store(0)
		done(err)
	}
	if o.view.Alone() {
		o.due.serial = m.offers.serial
		finish(nil)
		return
	}
	// If only a failure is to be made good, it can wait: most failed nodes are just restarting.
	urgent := func() bool {
		return t.cancelled.Load() || m.View().handingOver() || m.offers.all || len(m.offers.members) > 0
	}
	m.when(urgent, m.cfg.FailureTimeout, func(bool) {
		o.due = m.offers
		o.due.members = maps.Clone(o.due.members)
		o.awaitJoiners(func(err error) {
			if err != nil {
				finish(err)
				return
			}
			// Writes that began before the plan did may not reach its owners.
			m.afterWrites(func() { o.walkAll(finish) })
		})
	})
}

// awaitJoiners makes each joining member an empty offer, which it answers once it has
// dropped all that it is going to. That may include writes that an earlier walk would miss.
func (o *offering) awaitJoiners(then func(error)) {
	for _, p := range o.view.peers {
		if p.State == wire.StateJoining {
			o.batches[p.ID] = &batch{Offer: peer.Offer{From: o.m.id}}
		}
	}
	o.send(slices.Sorted(maps.Keys(o.batches)), then)
}

func (o *offering) walkAll(then func(error)) {
	o.walk(WalkDescriptors, func(err error) {
		if err != nil {
			then(err)
			return
		}
		o.due.all = o.due.all || o.due.chunks
		o.walk(WalkChunks, then)
	})
}

func (o *offering) walk(w Walk, then func(error)) {
	o.m.store.Walk(w, o.visit, o.m.posting(func(err error) {
		if err != nil {
			then(err)
			return
		}
		o.send(slices.Sorted(maps.Keys(o.batches)), then)
	}))
}

func (o *offering) visit(item *Item, next func(error)) {
	if o.task.cancelled.Load() {
		next(errCancelled)
		return
	}
	o.m.walked.Add(1)
	point := item.Chunk.ID.Point()
	if item.Key.Key != nil {
		point = wire.KeyPoint(item.Key.Key)
	}
	var full []wire.NodeID
	var buf [maxReplicas]wire.NodeID
	replicas := cmp.Or(item.Replicas, o.view.replicas)
	for _, id := range o.view.target.Owners(buf[:0], point, replicas) {
		if o.view.Peer(id) != nil && o.due.mayLack(id, point, replicas) && o.add(id, item) {
			full = append(full, id)
		}
	}
	if len(full) == 0 {
		next(nil)
		return
	}
	o.m.post(func() { o.send(full, next) })
}

// add reports whether the member's batch is full.
func (o *offering) add(id wire.NodeID, item *Item) bool {
	b := o.batches[id]
	if b == nil {
		b = &batch{Offer: peer.Offer{From: o.m.id}}
		o.batches[id] = b
	}
	if k := item.Key; k.Key != nil {
		b.Keys = append(b.Keys, peer.OfferedKey{Key: bytes.Clone(k.Key), Version: k.Version})
		b.keyBytes += len(k.Key)
	} else {
		b.Chunks = append(b.Chunks, item.Chunk)
		b.keyBytes += len(item.Chunk.Pool)
		b.chunkBytes += int(item.Chunk.Size)
	}
	// With many members the batches are smaller, to bound their sum.
	share := max(o.view.Size()/8, 1)
	return len(b.Keys)+len(b.Chunks) >= peer.MaxOffered/share || b.keyBytes >= batchKeyBytes/share || b.chunkBytes >= batchChunkBytes
}

// send sends the members' batches, one after another.
func (o *offering) send(ids []wire.NodeID, then func(error)) {
	m := o.m
	switch {
	case len(ids) == 0:
		then(nil)
		return
	case !m.stands(o.task):
		then(errCancelled)
		return
	}
	// A member that turns active changes the digest, but not the plan.
	v, offer := m.View(), &o.batches[ids[0]].Offer
	m.agreed(v, v.Peer(ids[0]), peer.TypeOffer, offer.Append(nil), m.offerTimeout(v, offer), func(_ []byte, err error) {
		switch {
		case err == nil:
			delete(o.batches, ids[0])
			o.send(ids[1:], then)
		case errors.Is(err, peer.CodeViewsDiffer), errors.Is(err, errReset):
			m.when(func() bool { return m.View() != v }, m.cfg.GossipInterval/4, func(bool) { o.send(ids, then) })
		default:
			then(err)
		}
	})
}

// offerTimeout allows for the repair rate, shared among all members.
func (m *Machine) offerTimeout(v *View, o *peer.Offer) time.Duration {
	bytes := len(o.Keys) * wire.BlockSize
	for _, chunk := range o.Chunks {
		bytes += int(chunk.Size)
	}
	return 2*m.cfg.RequestTimeout + time.Duration(float64(bytes*v.Size())/float64(m.cfg.RepairRate)*float64(time.Second))
}
